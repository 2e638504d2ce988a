package backoff

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestDelayDoublesUpToItsLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := Delay{Min: time.Second, Max: 5 * time.Second}
		assert.Zero(t, d.Left())
		for _, want := range []time.Duration{1, 2, 4, 5, 5} {
			began := time.Now()
			assert.True(t, d.Wait(t.Context()))
			assert.Equal(t, want*time.Second, time.Since(began))
		}
		d.Fail()
		assert.Equal(t, 5*time.Second, d.Left())
		d.Reset()
		assert.Zero(t, d.Left())
		assert.Equal(t, time.Second, d.Fail())
	})
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		began := time.Now()
		assert.False(t, Sleep(ctx, time.Hour))
		assert.Equal(t, time.Second, time.Since(began))
		assert.False(t, Sleep(ctx, 0))
	})
}
