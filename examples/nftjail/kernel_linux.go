package main

import (
	"context"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/enforce"
)

// bansInKernel is for a database that takes the place of a lost one.
func bansInKernel(ctx context.Context) ([]ipdb.Ban, error) {
	table, err := enforce.Open(enforce.Options{Table: tableName})
	if err != nil {
		return nil, err
	}
	defer table.Close()
	return table.Bans(ctx)
}
