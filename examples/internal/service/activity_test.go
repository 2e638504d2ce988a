package service

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/intake"
)

func TestActivityLines(t *testing.T) {
	at := time.Date(2030, 1, 15, 8, 0, 0, 0, time.Local)
	require.Equal(t, []string{
		`a\nb.log: lines read 0, matched 0`,
		"auth.log: lines read 7 (last 2030-01-15 08:01:00), matched 2 (last 2030-01-15 08:00:00)",
	}, ActivityLines(map[string]intake.Activity{
		"auth.log": {Lines: 7, Matches: 2, LastLine: at.Add(time.Minute).UTC(), LastMatch: at.UTC()},
		"a\nb.log": {},
	}))
}
