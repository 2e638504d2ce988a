//go:build linux

package nftfw

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/ipdb"
)

const day = 24 * time.Hour

// A Config holds the settings of nftfw's config.ini. Every value is taken as it
// stands, zero too, so start from [DefaultConfig].
type Config struct {
	// Dir holds the *.d directories (sysetc), and StateDir the databases and the
	// installed firewall (sysvar).
	Dir, StateDir string
	// Conf is the file that the system loads at boot. Empty means none.
	Conf string
	// Template is as in [ruledir.Options].
	Template string

	Incoming, Outgoing, Whitelist, Blacknets, Blacklist ruledir.Settings

	// Logins is a wtmp, utmp or wtmpdb file. Empty means all of the system's.
	Logins string
	// WhitelistExpiry is how long a login keeps its address in the whitelist.
	WhitelistExpiry time.Duration

	// An address is banned from BlockAfter matches, and on all ports from BlockAllAfter.
	BlockAfter, BlockAllAfter int
	// ExpireAfter is how long a ban outlasts the latest match.
	ExpireAfter time.Duration
	// SyncCheck is how many scans pass before deleted .auto files are written
	// again from the database. Zero means never.
	SyncCheck int
	// IPv6Mask is the length of the prefix by which IPv6 addresses are counted and
	// banned, and WhitelistIPv6Mask that by which a login is whitelisted. For the
	// second, zero means the first.
	IPv6Mask, WhitelistIPv6Mask int
	// MaxBans is how many files blacklist.d may hold before [Firewall.Run] adds no
	// more, which bounds its memory.
	MaxBans int

	// CleanBefore is how long a record outlasts its latest match. Zero means for ever.
	CleanBefore time.Duration
	// CleanByCount is the same for records with at most CleanIncidents incidents
	// and CleanMatches matches. A limit of zero does not apply.
	CleanByCount                 time.Duration
	CleanIncidents, CleanMatches int

	// NeverBanFile and BanPrivate are File and BanPrivate of package neverban's Options.
	NeverBanFile string
	BanPrivate   bool
	// JournalDir holds the journal's files. Empty means the system's journal.
	JournalDir string
}

// DefaultConfig returns nftfw's defaults for two directories, usually /etc/nftfw
// and /var/lib/nftfw.
func DefaultConfig(dir, stateDir string) Config {
	counted := ruledir.Settings{Counter: true}
	return Config{
		Dir: dir, StateDir: stateDir, Conf: filepath.Join(dir, "nftables.conf"),
		Incoming: counted, Outgoing: counted, Whitelist: counted, Blacknets: counted,
		Blacklist:       ruledir.Settings{Counter: true, Log: "Blacklist"},
		WhitelistExpiry: 10 * day,
		BlockAfter:      10, BlockAllAfter: 100, ExpireAfter: 10 * day, SyncCheck: 50, IPv6Mask: 112, MaxBans: 1_000_000,
		CleanBefore: 90 * day, CleanIncidents: 1, CleanMatches: 3,
	}
}

func (c *Config) validate() error {
	switch {
	case c.Dir == "" || c.StateDir == "":
		return errors.New("the configuration needs a directory and a state directory")
	case c.IPv6Mask < 16 || c.IPv6Mask > 128:
		return fmt.Errorf("the IPv6 mask is %d; use 16 to 128, such as 64 or 112", c.IPv6Mask)
	case c.WhitelistIPv6Mask != 0 && (c.WhitelistIPv6Mask < 16 || c.WhitelistIPv6Mask > 128):
		return fmt.Errorf("the whitelist's IPv6 mask is %d; use 16 to 128, such as 112", c.WhitelistIPv6Mask)
	case c.MaxBans < 1:
		return errors.New("the limit on bans must be at least 1")
	case min(c.BlockAfter, c.BlockAllAfter, c.SyncCheck, c.CleanIncidents, c.CleanMatches) < 0,
		min(c.WhitelistExpiry, c.ExpireAfter, c.CleanBefore, c.CleanByCount) < 0:
		return errors.New("a count or a duration in the configuration is negative")
	}
	return nil
}

// terms returns when a count bans, and how long counts and bans last.
func (c *Config) terms() ipdb.Terms {
	terms := ipdb.Terms{Limit: max(c.BlockAfter, 1), Window: ipdb.Forever, Ban: max(c.ExpireAfter, time.Minute)}
	if c.CleanBefore > 0 {
		terms.Window = max(c.CleanBefore, terms.Ban)
	}
	return terms
}
