// Package host asks all the nftward services of a machine at once, through their admin sockets. Use
// it to build what the nftward command does: one list of bans, one answer for an address, one log,
// and one check of whether the machine is protected.
//
// A service that does not answer never fails a call. It is among the result's Failures, and the
// result may then be incomplete.
package host

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/ipdb/admin"
)

// units are the services that are looked for, each in the folder of its name in /run. They are
// in the order in which they are offered a ban: first those that can keep its note and its exact end.
var units = []string{"nftjail", "netban", "blocklistd", "nftfw", "botguard", "botguard-serve"}

const (
	askTimeout = 10 * time.Second
	// changeTimeout allows for reading a store of a million records.
	changeTimeout = 2 * time.Minute
)

// Options configure a [Host].
type Options struct {
	// Sockets are the services to ask. Without any, each call asks those that have a socket in
	// /run, or are enabled in systemd.
	Sockets []string
	// Root is put before /run and /etc.
	Root string
	// Networks, if set, tells the country and network of each address.
	Networks *asn.DB
	// User is who bans and unbans, for the services' histories.
	User string
}

// A Host is the services of one machine. It is safe for concurrent use.
type Host struct{ opts Options }

// New returns a host. It asks nobody yet.
func New(opts Options) *Host {
	opts.Root = cmp.Or(opts.Root, "/")
	return &Host{opts}
}

// A member is a service that should answer.
type member struct {
	*admin.Client
	name, socket string // the name is a guess, for one that does not answer
	enabled      bool
}

func (h *Host) members() (members []member) {
	for _, socket := range h.opts.Sockets {
		if !slices.ContainsFunc(members, func(m member) bool { return filepath.Clean(m.socket) == filepath.Clean(socket) }) {
			members = append(members, member{Client: admin.NewSocketClient(socket), name: socket, socket: socket})
		}
	}
	if len(members) > 0 {
		return members
	}
	for _, unit := range units {
		socket := filepath.Join(h.opts.Root, "run", unit, admin.SocketName)
		links, _ := filepath.Glob(filepath.Join(h.opts.Root, "etc/systemd/system/*.*s", unit+".service")) // .wants and .requires
		if _, err := os.Lstat(socket); !errors.Is(err, fs.ErrNotExist) || len(links) > 0 {
			members = append(members, member{admin.NewSocketClient(socket), unit, socket, len(links) > 0})
		}
	}
	return members
}

// A Finding is a problem of one service, or without one of the machine.
type Finding struct {
	Service string `json:"service,omitempty"`
	admin.Problem
}

// Error returns "service: cause; remedy".
func (f Finding) Error() string {
	if f.Service != "" {
		f.Cause = f.Service + ": " + f.Cause
	}
	return f.Problem.Error()
}

var noServices = Finding{Problem: admin.Problem{
	Kind: admin.ProblemNoAnswer, Cause: "no service of nftward is running", Remedy: "start one, or name its socket",
}}

func noSuchService(name string) Finding {
	return Finding{name, admin.Problem{Kind: admin.ProblemNoAnswer, Cause: "no running service has that name", Remedy: "see nftward status"}}
}

func (m *member) failure(err error) Finding {
	p := admin.Problem{Kind: admin.ProblemNoAnswer, Cause: "it does not answer", Evidence: err.Error(), Remedy: "see its log, and restart it"}
	switch {
	case errors.Is(err, fs.ErrPermission):
		p.Cause, p.Remedy = "it answers only root", "run this as root"
	case errors.Is(err, context.DeadlineExceeded):
		p.Cause = "it does not answer in time"
	case !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ECONNREFUSED):
		p = admin.Problem{Kind: admin.ProblemFault, Cause: "it failed: " + err.Error(), Remedy: "see nftward doctor, and its log"}
	case m.enabled:
		p.Cause, p.Remedy = "it is enabled, but does not answer", `see "systemctl status `+m.name+`"; if it runs from before an upgrade, restart it`
	}
	return Finding{m.name, p}
}

// A reply is what one member has answered.
type reply[T any] struct {
	member
	value T
}

// askAll asks the members side by side, and returns their replies in their order.
func askAll[T any](ctx context.Context, members []member, limit time.Duration, ask func(context.Context, member) (T, error)) (replies []reply[T], failures []Finding) {
	if len(members) == 0 {
		return nil, []Finding{noServices}
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	values, errs := make([]T, len(members)), make([]error, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		asking.Go(func() { values[i], errs[i] = ask(ctx, m) })
	}
	asking.Wait()
	failures = []Finding{}
	for i, m := range members {
		if errs[i] != nil {
			failures = append(failures, m.failure(errs[i]))
		} else {
			replies = append(replies, reply[T]{m, values[i]})
		}
	}
	return replies, failures
}

func (h *Host) locate(addr netip.Addr) asn.Info {
	info, _ := h.opts.Networks.Lookup(addr) // a damaged file only leaves it unknown
	return info
}
