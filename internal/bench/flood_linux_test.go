package bench

import (
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
)

// againstFail2ban puts each of our defenders through an attack, and fail2ban once.
// It records each of the attack's named readings against fail2ban's.
func againstFail2ban(b *testing.B, run func(*attack) map[string]reading, more func(*testing.B, map[string]reading)) {
	oneSize(b)
	program(b, "nftfw") // skips unless the programs are built
	var theirs map[string]reading
	for _, d := range defenders {
		b.Run(d.name, func(b *testing.B) {
			ours := run(newAttack(b, d))
			if theirs == nil {
				theirs = run(newAttack(b, fail2ban))
			}
			for name, peer := range theirs {
				b.Run(name, func(b *testing.B) {
					record(b, figure{Ours: ours[name].cost, Peer: peer.cost, PeerName: fail2banName(b), CutOff: peer.cutOff})
				})
			}
			if more != nil {
				more(b, ours)
			}
		})
	}
}

// BenchmarkFloodBurst measures the processor time for a log that is appended at once.
func BenchmarkFloodBurst(b *testing.B) {
	againstFail2ban(b, func(a *attack) map[string]reading {
		text := floodText(shortened(floodLines), 1, a.want)[0]
		before := a.daemon.familyTime()
		a.append(floodedLog, text)
		a.offend(floodedLog)
		cutOff := a.finish()
		used := a.daemon.familyTime() - before
		return map[string]reading{"fail2ban": {cost{used.Seconds(), a.stop()}, cutOff}}
	}, func(b *testing.B, ours map[string]reading) {
		b.Run("match", func(b *testing.B) {
			record(b, figure{Ours: ours["fail2ban"].cost, Peer: cost{Seconds: matchTime(b)}, PeerName: "`nftfw match`"})
		})
	})
}

// matchTime returns the median processor time of nftfw match on the flood.
func matchTime(b *testing.B) float64 {
	log := authLog{filepath.Join(b.TempDir(), "auth.log"), benchdata.Tally{}}
	write(b, log.path, string(floodText(shortened(floodLines), 1, log.want)[0]))
	children := func() time.Duration {
		var usage syscall.Rusage
		require.NoError(b, syscall.Getrusage(syscall.RUSAGE_CHILDREN, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	var seconds []float64
	for range 5 {
		before := children()
		output, _ := command{args: []string{program(b, "nftfw"), "match", "openssh", log.path}}.run(b)
		seconds = append(seconds, (children() - before).Seconds())
		log.requireCounts(b, output)
	}
	return percentile(seconds, 50)
}

// BenchmarkFloodSteady times new offenders in a log that gets 50,000 lines a second.
func BenchmarkFloodSteady(b *testing.B) {
	const seconds, writes, writesPerOffender = 10, 1000, 25
	againstFail2ban(b, func(a *attack) map[string]reading {
		parts := floodText(shortened(50_000*seconds), writes, a.want)
		var offenders []*offender
		start := time.Now()
		for i, part := range parts {
			for time.Since(start) < time.Duration(i)*seconds*time.Second/writes {
				a.poll()
			}
			a.append(floodedLog, part)
			if i%writesPerOffender == writesPerOffender/2 {
				offenders = append(offenders, a.offend(floodedLog))
			}
		}
		require.Less(a.b, time.Since(start), (seconds+1)*time.Second, "the log was not written at the full rate")
		a.finish()
		mib := a.stop()
		return map[string]reading{"median": delayAt(50, offenders, mib), "slowest": delayAt(100, offenders, mib)}
	}, nil)
}

// BenchmarkFloodBacklog times new offenders in other logs while one has a backlog.
func BenchmarkFloodBacklog(b *testing.B) {
	const maxRounds, pause = 20, 100 * time.Millisecond
	againstFail2ban(b, func(a *attack) map[string]reading {
		a.append(floodedLog, floodText(shortened(floodLines), 1, a.want)[0])
		last := a.offend(floodedLog)
		var inOther, inGlob []*offender
		for len(inOther) < maxRounds && last.waits() {
			inOther, inGlob = append(inOther, a.offend(otherLog)), append(inGlob, a.offend(sameGlobLog))
			a.await(pause, last)
		}
		a.finish()
		mib := a.stop()
		return map[string]reading{"other": delayAt(100, inOther, mib), "glob": delayAt(100, inGlob, mib)}
	}, nil)
}
