//go:build !linux

package blocklist

import (
	"context"
	"net/netip"
)

// Interfaces are known only on Linux. Elsewhere a line that names one gets a note.

func listInterfaces(int) (map[string][]netip.Addr, error) { return nil, nil }

func watchInterfaces(ctx context.Context, _ int, _ func()) error {
	<-ctx.Done()
	return nil
}
