package service

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/intake"
)

// ActivityLines says for a status what has come from each log, in order of name.
func ActivityLines(logs map[string]intake.Activity) (lines []string) {
	for _, name := range slices.Sorted(maps.Keys(logs)) {
		a := logs[name]
		lines = append(lines, fmt.Sprintf("%s: lines read %s, matched %s",
			diag.Escape(name), countText(a.Lines, a.LastLine), countText(a.Matches, a.LastMatch)))
	}
	return lines
}

func countText(lines uint64, last time.Time) string {
	if lines == 0 {
		return "0"
	}
	return fmt.Sprintf("%d (last %s)", lines, last.Local().Format(time.DateTime))
}
