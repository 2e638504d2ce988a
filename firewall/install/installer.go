//go:build linux

package install

import (
	"cmp"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/internal/persist"
)

// A Problem is one thing wrong with an input: File, Line, Cause and Remedy.
type Problem = diag.Problem

// Problems is the error for rules that cannot be loaded. Each names the user's
// file that caused it.
type Problems = diag.Problems

// Errors for [errors.Is].
var (
	// ErrNotLoaded means that the state directory holds no complete firewall.
	ErrNotLoaded = errors.New("no firewall has been loaded")
	// ErrDrift means that the kernel may no longer hold what was loaded.
	ErrDrift = errors.New("the kernel's firewall is not the one that was loaded")
	// ErrNoTrial means that there is no trial to confirm or roll back.
	ErrNoTrial = errors.New("no load is waiting for confirmation")
	// ErrNewerFormat means that a later release wrote the state directory. It is
	// left untouched. Every package's ErrNewerFormat is the same value.
	ErrNewerFormat = persist.ErrNewer
	// ErrPermission means that the process lacks CAP_NET_ADMIN.
	ErrPermission = nfnl.ErrPermission
)

// The state directory's entries.
const (
	buildDir   = "build.d"
	installDir = "install.d"
	testDir    = "test.d"
	trialDir   = "trial.d"

	fingerprintFile = "loaded.json"
	trialFile       = "trial.json"
	displacedFile   = "trial.displaced.nft"
	holdFile        = "rolledback.json"
	backupFile      = "nftables.backup"
)

// Options are the optional settings of an [Installer].
type Options struct {
	// Conf is the file that the system loads at boot. It is kept equal to the
	// installed firewall, and includes no other file. Empty means none.
	Conf string
	// Nft is the nft program. Empty looks in PATH, and then in the sbin directories.
	Nft string
	// Timeout limits each run of nft. Zero means two minutes.
	Timeout time.Duration

	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
	NetNS  int              // a network namespace's descriptor; 0 is the caller's own
}

// An Installer loads firewalls, and records them in one state directory.
//
// It takes no lock. Processes and goroutines that share a directory must take
// turns, as with a scheduler.Queue, except for the calls that only look: Check,
// Status, Pending, SetsWith, TrialUntil, Counters, Locate, ShutsOut,
// RoutingNotes and RulesetJSON.
type Installer struct {
	dir   string
	conf  string
	nft   nft
	log   *slog.Logger
	now   func() time.Time
	netNS int

	mu       sync.Mutex
	conn     *nfnl.Conn
	sets     *nftset.Conn
	verified atomic.Uint32 // a generation of the kernel's ruleset that passed Check; 0 is none
	lastSeen atomic.Pointer[snapshot]
}

// Open returns an installer for a state directory. It touches neither the
// directory nor the kernel yet, so it needs no rights.
func Open(dir string, opts Options) (*Installer, error) {
	if dir == "" || opts.Timeout < 0 {
		return nil, errors.New("an installer needs a state directory, and a timeout that is not negative")
	}
	in := &Installer{
		dir:   dir,
		conf:  opts.Conf,
		nft:   nft{program: opts.Nft, timeout: cmp.Or(opts.Timeout, 2*time.Minute), netNS: opts.NetNS},
		log:   cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		now:   opts.Now,
		netNS: opts.NetNS,
	}
	if in.now == nil {
		in.now = time.Now
	}
	return in, nil
}

// Close releases the connections to the kernel. The firewall stays.
func (in *Installer) Close() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	var err error
	if in.conn != nil {
		err = in.conn.Close()
	}
	if in.sets != nil {
		err = errors.Join(err, in.sets.Close())
	}
	return err
}

func (in *Installer) path(name string) string { return filepath.Join(in.dir, name) }

func (in *Installer) kernel() (_ *nfnl.Conn, err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.conn == nil {
		in.conn, err = nfnl.Open(in.netNS)
	}
	return in.conn, err
}

func (in *Installer) setWriter() (_ *nftset.Conn, err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.sets == nil {
		in.sets, err = nftset.Open(nftset.Options{NetNS: in.netNS})
	}
	return in.sets, err
}
