package main

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/enforce"
	"github.com/nftward/nftward/ipdb/netban"
)

func openLocalKernel(p place, forward bool, log *slog.Logger) (k localKernel, err error) {
	if !p.named() {
		table, err := enforce.Open(enforce.Options{Table: p.table, Forward: forward, Logger: log})
		return localKernel{table, true, true, true, true}, err
	}
	k.ipv6 = !p.ipv4Only()
	if k.ipv4Prefixes, k.ipv6Prefixes, err = p.haveIntervals(); err == nil {
		k.target, err = enforce.OpenSets(p.ipv4, enforce.SetsOptions{IPv6: p.ipv6, Logger: log})
	}
	return k, err
}

// checkSets finds the user's sets in which a ban blocks nobody.
func (k kernel) checkSets() (all error) {
	for _, t := range []target{k.local.target, k.net} {
		if sets, ok := t.(*enforce.Sets); ok {
			for _, set := range sets.Unused() {
				all = errors.Join(all, admin.Problem{
					Kind: admin.ProblemFault, Cause: fmt.Sprintf("no rule uses the set %v, so its bans block nobody", set), Remedy: "add a rule that drops its addresses",
				})
			}
		}
	}
	return all
}

func openNetKernel(p place, forward bool, log *slog.Logger) (netban.Blocker, target, error) {
	if !p.named() {
		table, err := enforce.Open(enforce.Options{Table: p.table, Forward: forward, Logger: log})
		return table, table, err
	}
	const plain = `set %v cannot hold networks; declare it with "flags interval"`
	switch ipv4, ipv6, err := p.haveIntervals(); {
	case err != nil:
		return nil, nil, err
	case !ipv4:
		return nil, nil, fmt.Errorf(plain, p.ipv4)
	case !ipv6 && !p.ipv4Only():
		return nil, nil, fmt.Errorf(plain, p.ipv6)
	}
	enforcer, err := enforce.OpenSets(p.ipv4, enforce.SetsOptions{IPv6: p.ipv6, Logger: log})
	return netban.AsBans(enforcer), enforcer, err
}

func (s place) haveIntervals() (ipv4, ipv6 bool, err error) {
	conn, err := nftset.Open(nftset.Options{})
	if err != nil {
		return false, false, err
	}
	defer conn.Close()
	first, err := conn.Info(s.ipv4)
	if err != nil || s.ipv4Only() {
		return first.Interval, false, err
	}
	second, err := conn.Info(s.ipv6)
	return first.Interval, second.Interval, err
}
