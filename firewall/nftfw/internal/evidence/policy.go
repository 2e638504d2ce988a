package evidence

import (
	"hash/crc32"
	"time"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

// IncidentWindow is how long an incident lasts outside a scan.
const IncidentWindow = 15 * time.Minute

// A Policy is nftfw's [ipdb.Policy], for offences whose label names a pattern file.
type Policy struct {
	Terms    ipdb.Terms
	IPv6Mask int
	// Ports are those that each pattern file bans. One without any is an update: it
	// adds to a record that exists, and starts no ban.
	Ports map[string]Ports
	// Scan is when a scan began, in which each log is an incident. It is zero in a service.
	Scan time.Time
}

// Judge implements [ipdb.Policy].
func (p Policy) Judge(o ipdb.Offence) (ipdb.Verdict, bool) {
	v := ipdb.Verdict{
		Key: ipdb.Key{Prefix: reserved.Mask(o.Addr, 32, p.IPv6Mask)}, Time: o.Time, Weight: o.Count, Terms: p.Terms,
		Incident: o.Time.Truncate(IncidentWindow).Unix(), Label: o.Label, Ports: p.Ports[o.Label],
	}
	if !p.Scan.IsZero() {
		v.Incident = p.Scan.UnixNano() + int64(crc32.ChecksumIEEE([]byte(o.Origin)))
	}
	if len(v.Ports) == 0 {
		v.Action, v.Terms.Limit = ipdb.ActionCountKnown, 0
	}
	return v, true
}
