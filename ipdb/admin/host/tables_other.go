//go:build !linux

package host

import "context"

func leftoverTables(context.Context, []string) []Finding { return nil }
