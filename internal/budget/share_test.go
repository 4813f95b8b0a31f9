package budget

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := NewShare(time.Now().Add(30*time.Second), 3)
		assert.Equal(t, 10*time.Second, time.Until(s.Begin()))
		time.Sleep(time.Second)
		assert.Equal(t, 9*time.Second, time.Until(s.Begin()), "waits that overlap end together")
		time.Sleep(time.Second)
		s.End()
		s.End()

		time.Sleep(10 * time.Second)
		assert.Equal(t, 8*time.Second, time.Until(s.Begin()), "other work is not counted")
		s.End()

		time.Sleep(12 * time.Second)
		assert.Equal(t, 3*time.Second, time.Until(s.Begin()), "half of what remains")
		time.Sleep(3 * time.Second)
		s.End()
		assert.Zero(t, time.Until(s.Begin()))
	})
}

func TestShareOfNoDeadline(t *testing.T) {
	s := NewShare(time.Time{}, 3)
	for range 2 {
		assert.Zero(t, s.Begin())
		s.End()
	}
}
