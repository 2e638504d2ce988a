//go:build !linux

package main

import (
	"context"

	"github.com/nftward/nftward/ipdb"
)

func bansInKernel(context.Context) ([]ipdb.Ban, error) { return nil, nil }
