package health_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/health"
)

func TestParts(t *testing.T) {
	var log strings.Builder
	parts := health.Parts[string]{Log: slog.New(slog.NewTextHandler(&log, nil))}
	full, gone := errors.New("full"), errors.New("gone")
	ended, cancel := context.WithCancel(t.Context())
	cancel()

	parts.Set(ended, "store", gone)
	for range 3 {
		parts.Set(t.Context(), "store", full)
		parts.Set(t.Context(), "copy", full)
		parts.Set(t.Context(), "log", gone)
	}
	require.EqualError(t, parts.Err(), "full\ngone")
	for _, part := range []string{"store", "copy", "log", "log"} {
		parts.Set(ended, part, nil)
	}
	require.NoError(t, parts.Err())
	require.Equal(t, []int{3, 3}, []int{strings.Count(log.String(), "falls short"), strings.Count(log.String(), "working again")})
}
