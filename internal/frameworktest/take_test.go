package frameworktest

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// Ada's handler gives up during her fill, which still has all of her request.
func TestFillMayUseItsRequest(t *testing.T) {
	inEach(t, nil, func(t *testing.T, s *service) {
		c := s.cache("Take")
		s.as("ada", func(r request) string {
			ctx, leave := leavable(r.ctx)
			defer leave()
			var row, seen string
			err := c.Take(ctx, r.param(), time.Hour, &row, func(ctx context.Context) (err error) {
				leave()
				<-ctx.Done()
				row, err = rowFromContext(ctx)
				seen = r.param() + " " + row
				return err
			})
			assert.ErrorIs(t, err, context.Canceled)
			assert.Equal(t, "ada "+rowOf("ada"), seen)
			assert.Empty(t, row)
			return ""
		})
		for _, user := range []string{"ada", "bob", "ada"} {
			assert.Equal(t, rowOf(user), s.as(user, func(r request) (row string) {
				assert.NoError(t, c.Take(r.ctx, r.param(), time.Hour, &row, func(ctx context.Context) (err error) {
					row, err = rowFromContext(ctx)
					return err
				}))
				return row
			}))
		}
		assert.EqualValues(t, 3, c.Stats().Fetches)
	})
}
