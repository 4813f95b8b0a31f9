package budget

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestLimitedContextEndsAtItsLimitOrWithItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		caller, cancel := context.WithCancel(t.Context())
		limit := time.Now().Add(time.Second)
		waited, unwaited, later := Limit(caller, limit), Limit(caller, limit), Limit(caller, limit.Add(time.Second))
		defer End(waited)
		defer End(later)
		require.NoError(t, waited.Err())

		<-waited.Done()
		require.Equal(t, limit, time.Now())
		require.ErrorIs(t, waited.Err(), context.DeadlineExceeded)
		require.ErrorIs(t, unwaited.Err(), context.DeadlineExceeded)
		own, until := Split(waited)
		require.NoError(t, own.Err())
		require.Equal(t, limit, until)

		cancel()
		<-later.Done()
		require.Equal(t, limit, time.Now())
		require.ErrorIs(t, later.Err(), context.Canceled)
	})
}
