package patterns_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns"
)

const syslogStart = "Jan  5 10:00:00 host "

func dockerLine(stream, text string) string {
	return fmt.Sprintf(`{"log":%q,"stream":%q,"time":"2026-01-05T10:00:00Z"}`+"\n", text+"\n", stream)
}

func mustParse(t *testing.T, text string) *patterns.File {
	file, err := parse("file = log\n" + text)
	require.NoError(t, err)
	return file
}

// countIn returns the total of a whole log.
func countIn(t *testing.T, log string, files ...*patterns.File) (total int) {
	m, err := patterns.New(files, patterns.Options{})
	require.NoError(t, err)
	for match, err := range m.ScanReader(t.Context(), strings.NewReader(log)) {
		require.NoError(t, err)
		total += match.Count
	}
	return total
}

func TestPrograms(t *testing.T) {
	file := mustParse(t, "Program = app, helper-*\nstream = stdout\ncount = tries=__N__\n^failed __IP__")
	const failed = "failed 192.0.2.1"
	for log, want := range map[string]int{
		syslogStart + "app[7]: " + failed:                                            1,
		syslogStart + "/usr/sbin/App: 2026-01-05 10:00:00 " + failed:                 1,
		syslogStart + "helper-1: " + failed + " tries=12":                            12,
		syslogStart + "app: " + failed + " tries=99999999999999999999":               1000,
		syslogStart + "app: message repeated 3 times: [ " + failed + " tries=2]":     6,
		syslogStart + "other: " + failed:                                             0,
		syslogStart + "0123456789ab[7]: " + failed:                                   0,
		syslogStart + "app: user x\n" + failed:                                       0,
		"started\n" + failed:                                                         1,
		"started\n" + dockerLine("stdout", failed):                                   0,
		dockerLine("stdout", failed) + dockerLine("stderr", failed) + failed:         1,
		dockerLine("stdout", strings.TrimSuffix(dockerLine("stdout", failed), "\n")): 0,
	} {
		assert.Equal(t, want, countIn(t, log, file), log)
	}
	assert.Equal(t, 1, countIn(t, syslogStart+"0123456789ab[7]: "+failed, mustParse(t, "program = container\n^failed __IP__")))
}

func TestAFileWithoutProgramsSeesWholeLines(t *testing.T) {
	other := mustParse(t, "program = app\n^refused __IP__")
	for expr, log := range map[string]string{
		`^\{"log":"failed __IP__\\n","stream":"stderr"`: dockerLine("stderr", "failed 192.0.2.1"),
		`^Jan  5 \S+ host app: failed __IP__$`:          syslogStart + "app: failed 192.0.2.1",
	} {
		assert.Equal(t, 1, countIn(t, log, mustParse(t, expr)), expr)
		assert.Equal(t, 1, countIn(t, log, other, mustParse(t, expr)), expr)
		assert.Zero(t, countIn(t, log, other, mustParse(t, "^failed __IP__")), log)
	}
}

func TestNewSettingsSayWhatIsWrong(t *testing.T) {
	for setting, cause := range map[string]string{
		"program =":                        "no program is listed",
		`program = sshd\[\d+\]:`:           "is not a program's name",
		"program = a\nstream = both":       "is not a stream",
		"program = a\ncount = tries":       "does not say where the count stands",
		"journal = SYSLOG_IDENTIFIER=sshd": "any local user could forge it",
	} {
		_, err := parse("file = log\n" + setting + "\n__IP__")
		require.ErrorContains(t, err, cause)
	}
	assert.Contains(t, mustParse(t, "count = n=__N__\n__IP__").Notes[0].Cause, `no effect without "program ="`)
	assert.Contains(t, mustParse(t, "journal = _TRANSPORT=syslog SYSLOG_IDENTIFIER=a\n__IP__").Notes[0].Cause, "only root's are read")
	assert.Empty(t, mustParse(t, "journal = _UID=0 CONTAINER_NAME=a\nports = prolong\n__IP__").Notes)

	file, err := parse("file = /this or that.log OR /b/*.log\n__IP__")
	require.NoError(t, err)
	assert.Equal(t, []string{"/this or that.log", "/b/*.log"}, file.Globs())
}

func TestExplain(t *testing.T) {
	named, whole := mustParse(t, "program = app\nstream = stdout\n^failed __IP__"), mustParse(t, "^failed __IP__")
	for _, c := range []struct {
		file      *patterns.File
		log, want string
	}{
		{named, "\n", "no lines"},
		{named, syslogStart + "cron[1]: a\n" + syslogStart + "su\x7f: b\n", `from "cron", "su\x7f", and the pattern file reads only "app"`},
		{named, syslogStart + "cron[1]: a\n" + syslogStart + "app: started\n", `right program, but none that the expressions count. The first is "started"`},
		{named, dockerLine("stderr", "failed 192.0.2.1"), "standard error"},
		{named, "app-1  | failed 192.0.2.1\n", "unknown envelope"},
		{whole, dockerLine("stdout", "failed 192.0.2.1"), `Docker's JSON, which is taken off only for a pattern file that has "program ="`},
		{whole, syslogStart + "app: failed 192.0.2.1\n", `from "app"; without "program ="`},
		{whole, "started\n", `the first is "started"`},
	} {
		assert.Contains(t, c.file.Explain([]byte(c.log)), c.want)
	}
}
