package admin

import (
	"slices"
	"time"

	"github.com/nftward/nftward/internal/health"
)

// Status says how a service is doing.
type Status struct {
	// Problems is all that keeps it from protecting as it should.
	Problems []Problem `json:"problems"`
	// Logs has what has come from each log that it reads.
	Logs map[string]Activity `json:"logs,omitempty"`
	// Repairs counts the times that it found its table changed by another program.
	Repairs uint64 `json:"repairs"`
	// SSH is what a ban for failed ssh logins blocks. It is empty if the service makes no such ban.
	SSH []Traffic `json:"ssh,omitempty"`

	// The [Server] fills in the rest.
	Name    string               `json:"name"`
	Version string               `json:"version,omitempty"`
	Started time.Time            `json:"started"`
	Bans    int                  `json:"bans"`   // in force
	Events  map[EventKind]uint64 `json:"events"` // since it started
}

// maxProblems bounds a status, for a directory full of bad files.
const maxProblems = 100

// Add adds the problems in an error, one for each line, unless they are there already. A [Problem]
// that it wraps keeps its kind and remedy. Nil adds nothing.
func (s *Status) Add(err error) {
	for _, p := range health.Problems(err) {
		if len(s.Problems) < maxProblems && !slices.ContainsFunc(s.Problems, func(known Problem) bool { return known.Cause == p.Cause }) {
			s.Problems = append(s.Problems, p)
		}
	}
}

// Activity counts the Lines that were read from a log and the Matches among them, and has the
// times LastLine and LastMatch.
type Activity = health.Activity

// A Problem is one reason why a service protects less than it should. It has a Kind, a Cause that
// stays the same while it lasts, a Remedy, and perhaps Evidence. It is an error.
type Problem = health.Problem

// A ProblemKind sorts problems, for programs. Later releases may add some.
type ProblemKind = health.Kind

// The kinds of problem.
const (
	ProblemFault          ProblemKind = health.Fault          // any other, such as a full disk or a bad line
	ProblemLogMissing     ProblemKind = health.LogMissing     // a log does not exist
	ProblemLogStale       ProblemKind = health.LogStale       // it has not been written for 3 days
	ProblemLogBehind      ProblemKind = health.LogBehind      // its reader is 30 seconds or 64 MiB behind
	ProblemLogUnreadable  ProblemKind = health.LogUnreadable  // it grows in a form that no pattern reads
	ProblemProxyOffenders ProblemKind = health.ProxyOffenders // the offenders are a CDN's or a proxy's addresses
	ProblemFeedStale      ProblemKind = health.FeedStale      // a published list is not kept up to date
	ProblemStillOffending ProblemKind = health.StillOffending // an address goes on offending while banned
	ProblemRepairs        ProblemKind = "repairs"             // the table was repaired 3 times within an hour
	ProblemFleet          ProblemKind = "fleet"               // the fleet is out of touch
	ProblemHistory        ProblemKind = "history"             // events are not being recorded
	ProblemNotifications  ProblemKind = "notifications"       // they are not being delivered
	ProblemSSHUncovered   ProblemKind = "ssh-uncovered"       // no ban covers a port of sshd; only package host finds this
	ProblemNoAnswer       ProblemKind = "no-answer"           // a service does not answer; the same
)
