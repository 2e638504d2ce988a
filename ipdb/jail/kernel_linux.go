package jail

import "github.com/nftward/nftward/ipdb/enforce"

func openTable(rules map[string][]enforce.Traffic, opts *Options) (table, error) {
	return enforce.Open(enforce.Options{Table: opts.Table, Rules: rules, NetNS: opts.NetNS, Logger: opts.Logger, Now: opts.Now})
}
