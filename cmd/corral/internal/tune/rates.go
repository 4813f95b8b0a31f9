package tune

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/prometheus/client_golang/api"
	v1 "github.com/prometheus/client_golang/api/prometheus/v1"
	"github.com/prometheus/common/model"

	"github.com/corralcache/corral/internal/promquery"
)

// maxGroups bounds what every cache will load. One instance reports about 100.
const maxGroups = 10_000

// ErrNoSeries says that the query worked and found nothing.
var ErrNoSeries = errors.New("the query matches no series")

// groupLabels are the labels that may hold corral's group. The last that a series
// has is the one: Prometheus renames group to exported_group if the scrape target
// has a label group of its own, and corralotel's attribute becomes corral_group.
var groupLabels = []model.LabelName{"group", "exported_group", "corral_group"}

// Query returns the usual query, narrowed by label matchers such as job="shop".
func Query(selector string) string {
	selector = strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(selector), "{"), "}")
	rates := "rate(corral_requests_total{" + selector + "}[5m])"
	for _, label := range groupLabels[1:] {
		rates = fmt.Sprintf(`label_replace(%s, "group", "$1", %q, "(.+)")`, rates, label)
	}
	return "sum by (group) (" + rates + ")"
}

func groupOf(series model.Metric) (group string) {
	for _, label := range groupLabels {
		group = cmp.Or(string(series[label]), group)
	}
	return group
}

// Source is a query on a Prometheus.
type Source struct {
	api   v1.API
	query string
}

// NewSource returns a Source. Its errors never show a password in address.
func NewSource(address, query string) (*Source, error) {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
		strings.Contains(u.EscapedPath()+u.RawQuery+u.EscapedFragment(), "@") {
		return nil, errors.New("want a URL like http://[user:password@]host:9090, with the password and any other @ percent-encoded")
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.DisableKeepAlives = true // queries are minutes apart
	client, err := api.NewClient(api.Config{Address: address, RoundTripper: transport})
	if err != nil {
		return nil, err
	}
	return &Source{v1.NewAPI(wholeAnswers{client}), query}, nil
}

// Rates returns the requests a second of each group. An answer that is doubtful
// in any part is an error, because acting on it could shorten the TTL of a busy group.
func (s *Source) Rates(ctx context.Context) (map[string]float64, error) {
	value, warnings, err := promquery.Now(ctx, s.api, s.query)
	if err != nil {
		return nil, err
	}
	series, ok := value.(model.Vector)
	switch {
	case len(warnings) > 0:
		return nil, fmt.Errorf("%w: %s", errIncomplete, strings.Join(warnings, "; "))
	case !ok:
		return nil, errors.New("the query must give an instant vector")
	case len(series) == 0:
		return nil, ErrNoSeries
	case len(series) > maxGroups:
		return nil, fmt.Errorf("the query gives %d series, and the limit is %d", len(series), maxGroups)
	}
	rates := make(map[string]float64, len(series))
	for _, sample := range series {
		group, rate := groupOf(sample.Metric), float64(sample.Value)
		switch _, twice := rates[group]; {
		case group == "":
			return nil, errors.New(`a series has no label "group"`)
		case twice:
			return nil, fmt.Errorf("the group %q has several series: use sum by (group)", group)
		case sample.Histogram != nil || !isRate(rate):
			return nil, fmt.Errorf("the value of the group %q is not a rate", group)
		}
		rates[group] = rate
	}
	return rates, nil
}
