// Package redisurl makes Redis clients from URLs, for the commands.
package redisurl

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Dial returns a client of the deployment at rawURL, without connecting yet:
//
//	redis://[[user]:password@]host[:port][/db]
//	redis+cluster://[[user]:password@]host[:port][?addr=host:port&addr=...]
//	unix://[[user]:password@]/path/to/socket[?db=n]
//
// The schemes rediss and rediss+cluster use TLS. Other parameters are those of
// [redis.ParseURL] and [redis.ParseClusterURL]. Errors never show the password.
func Dial(rawURL string) (redis.UniversalClient, error) {
	u, err := url.Parse(rawURL)
	// Parse's errors quote the URL. A password with a bare / ? or # may parse,
	// as a host and what follows it, which later errors would quote.
	if err != nil || strings.Contains(u.EscapedPath()+u.RawQuery+u.EscapedFragment(), "@") {
		return nil, errors.New("the Redis URL is malformed: want redis://[[user]:password@]host[:port], with the password percent-encoded")
	}
	scheme, cluster := strings.CutSuffix(u.Scheme, "+cluster")
	socket := u.Scheme == "unix"
	if scheme != "redis" && scheme != "rediss" && !socket {
		return nil, errors.New("the Redis URL must start with redis://, rediss://, redis+cluster://, rediss+cluster:// or unix://")
	}
	if u.Hostname() == "" && !socket {
		return nil, errors.New("the Redis URL names no host")
	}
	u.Scheme = scheme
	if cluster {
		return dialCluster(u)
	}
	opts, err := redis.ParseURL(u.String())
	if err != nil {
		return nil, fmt.Errorf("the Redis URL is not valid: %w", err)
	}
	return redis.NewClient(opts), nil
}

func dialCluster(u *url.URL) (redis.UniversalClient, error) {
	// go-redis would ignore the path.
	if db := strings.Trim(u.Path, "/"); db != "" && db != "0" {
		return nil, errors.New("the Redis URL names a database, but a cluster has only database 0")
	}
	opts, err := redis.ParseClusterURL(u.String())
	if err != nil {
		return nil, fmt.Errorf("the Redis URL is not valid: %w", err)
	}
	return redis.NewClusterClient(opts), nil
}
