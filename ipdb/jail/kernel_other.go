//go:build !linux

package jail

import (
	"errors"

	"github.com/nftward/nftward/ipdb/enforce"
)

func openTable(map[string][]enforce.Traffic, *Options) (table, error) {
	return nil, errors.New("nftables needs Linux; set NoTable")
}
