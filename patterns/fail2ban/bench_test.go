package fail2ban_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/patterns/fail2ban"
)

func BenchmarkScan(b *testing.B) {
	const lines = 100_000
	for _, name := range []string{"sshd", "sshd[mode=aggressive]", "postfix", "dovecot", "nginx-botsearch"} {
		b.Run(name, func(b *testing.B) {
			log, want := benchdata.Log{Lines: lines}.Bytes()
			if daemon, ok := benchdata.Daemons[name]; ok {
				log, want = daemon.Bytes(lines)
			}
			filter, err := fail2ban.Load(testenv.Unpacked(b, configDir), name)
			require.NoError(b, err)
			d, err := fail2ban.NewDetector(filter, fail2ban.Options{})
			require.NoError(b, err)
			for b.Loop() {
				found := 0
				for f := range d.Scan(b.Context(), log) {
					if _, ok := f.Prefix(); ok {
						found++
					}
				}
				require.Equal(b, want.Total(), found)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/lines, "ns/line")
		})
	}
}
