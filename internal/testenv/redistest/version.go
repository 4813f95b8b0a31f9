package redistest

import (
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// HasGoRedis reports whether go-redis is 9.minor or later.
func HasGoRedis(t testing.TB, minor int) bool {
	t.Helper()
	var have int
	_, err := fmt.Sscanf(redis.Version(), "9.%d", &have)
	require.NoError(t, err)
	return have >= minor
}
