package envelope_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns/envelope"
)

func TestHeaders(t *testing.T) {
	for header, pid := range map[string]int{
		"Jan  5 10:00:00 host app[7]: ":                                  7,
		"Jan 05 10:00:00.123 host app: ":                                 0,
		"Jan 5 10:00:00 app[7]: ":                                        7,
		"\ufeff<38>Jan  5 10:00:00 2001:db8::1 app[7]: ":                 7,
		"<38>app[7]: ":                                                   7,
		"Jan  5 10:00:00 host auth.info app[7]: ":                        7,
		"Jan  5 10:00:00 <auth.info> host app[7]: ":                      7,
		"Mon Jan  5 10:00:00 2026 authpriv.warn app[7]: ":                7,
		"Mon Jan  5 10:00:00 2026 [1767607200.123] daemon.err app: ":     0,
		"2026-01-05T10:00:00.123456+01:00 host app[7]: ":                 7,
		"2026-01-05T10:00:00+0100 host app: ":                            0,
		"2026-01-05 10:00:00,123 host app[7] ":                           7,
		"<38>1 2026-01-05T10:00:00Z host app 7 - - ":                     7,
		`<38>1 - host app - ID [a b="\"] x"][c] ` + "\ufeff":             0,
		"2026 Jan  5 10:00:00 host app[7]: ":                             7,
		"Mon 2026-01-05 10:00:00 CET host app[7]: ":                      7,
		"1767607200 host app[7]: ":                                       7,
		"1767607200.123456 host app[7]: ":                                7,
		"[   12.345678] host app[7]: ":                                   7,
		"juil. 05 10:00:00 host app[7]: ":                                7,
		"M\u00e4r  5 10:00:00 host app[7]: ":                             7,
		"\u044f\u043d\u0432 05 10:00:00 host app[7]: ":                   7,
		"12\u6708 05 10:00:00 host app[7]: ":                             7,
		"Jan  5 10:00:00 host 0123456789ab[1]: Jan  5 10:00:00 app[7]: ": 7,
	} {
		line := []byte(header + "a b[1]: c \r")
		require.Equal(t, envelope.Syslog, envelope.Detect(line), header)
		m, ok := envelope.Syslog.Open(line)
		require.True(t, ok, header)
		assert.Equal(t, []any{"app", pid, "a b[1]: c", 1}, []any{string(m.Program), m.PID, string(m.Text), m.Count}, header)
	}
}

func TestAClientsTextIsNoEnvelope(t *testing.T) {
	const header = "Jan  5 10:00:00 host app[7]: "
	for _, line := range []string{"no header", "\t" + header + "x", "        " + header + "x", header + "\tx"} {
		_, ok := envelope.Syslog.Open([]byte(line))
		assert.False(t, ok, line)
	}
	for _, text := range []string{"Jan  5 10:00:00 host sshd[1]: x", "user message repeated 9 times: [ x]", `{"log":"x\n","stream":"stdout","time":"1"}`} {
		m, _ := envelope.Syslog.Open([]byte(header + text))
		assert.Equal(t, []any{"app", text, 1}, []any{string(m.Program), string(m.Text), m.Count})
	}
	m, _ := envelope.Plain.Open([]byte("user 05 10:00:00 host sshd[1]: x"))
	assert.Nil(t, m.Program)

	const forged = `{"log":"x\n","stream":"stdout","time":"1"}` + "\n2026-01-05T10:00:00Z stdout F x\n"
	assert.Equal(t, "first\n"+forged, strings.Join(texts(new(envelope.Log), "first\n"+forged), "\n")+"\n")
}

func TestDetect(t *testing.T) {
	for start, want := range map[string]envelope.Format{
		"":                                   envelope.Unknown,
		"-- Boot 1 --\n\n":                   envelope.Unknown,
		"\r\n2026-01-05T10:00:00Z stderr P ": envelope.CRI,
		`{"log":"cut sho`:                    envelope.Docker,
		`{"time":"1","stream":"stdout","log":"x\n"}` + "\n": envelope.Docker,
		`{"log":"x","level":"info"}` + "\n":                 envelope.Plain,
		"2026-01-05 10:00:00 login failed: x\n":             envelope.Plain,
	} {
		assert.Equal(t, want, envelope.Detect([]byte(start)), start)
	}
}

func TestTrimDate(t *testing.T) {
	for _, date := range []string{
		"", "2026-01-05 10:00:00 ", "2026-01-05  9:00:00 ", "2026-01-05 10:00:00.123 +0100 ", "2026/01/05 10:00:00 ", "2026-01-05T10:00:00.1Z ",
		"Jan  5 10:00:00 ", "Mon Jan  5 10:00:00 2026 ", "[Mon Jan 05 10:00:00.1 2026] ", "[05-Jan-2026 10:00:00 +0000]: ", "[  12.345] ", "\x1b[33m",
	} {
		assert.Equal(t, "text", string(envelope.TrimDate([]byte(date+"text"))), date)
	}
	for _, text := range []string{"[2001:db8:10:00:00::1] x", "[7] x", "192.0.2.1 - -"} {
		assert.Equal(t, text, string(envelope.TrimDate([]byte(text))))
	}
}

// texts returns the whole lines, and "!" for each that cannot be read.
func texts(log *envelope.Log, lines string) (found []string) {
	for line := range log.Lines([]byte(lines)) {
		if line.Err != nil {
			found = append(found, "!")
		} else if len(line.Text) > 0 {
			found = append(found, string(line.Text))
		}
	}
	return found
}

func cri(records ...string) string {
	return "2026-01-05T10:00:00Z " + strings.Join(records, "\n2026-01-05T10:00:00Z ") + "\n"
}

func TestFragments(t *testing.T) {
	assert.Equal(t, []string{"other", "a b"}, texts(new(envelope.Log), cri("stdout P a ", "stderr F other", "stdout F:x b")))
	assert.Equal(t, []string{"!", "!", "next"}, texts(new(envelope.Log), cri("stdout P a", "damaged", "stdout F rest", "stdout F next")))
	long := "stdout P " + strings.Repeat("x", 200<<10)
	assert.Equal(t, []string{"!", "next"}, texts(new(envelope.Log), cri(long, long, "stdout F rest", "stdout F next")))
}

func TestStateOfVersion1(t *testing.T) {
	const stored = "\x01\x03\x01a \x01\x00"
	var log envelope.Log
	texts(&log, cri("stdout P a "))
	state, err := log.MarshalBinary()
	require.NoError(t, err)
	require.Equal(t, stored, string(state))

	log = envelope.Log{}
	require.NoError(t, log.UnmarshalBinary([]byte(stored)))
	require.Equal(t, []string{"a b"}, texts(&log, cri("stdout F b")))
	require.ErrorIs(t, log.UnmarshalBinary([]byte{2}), envelope.ErrNewerFormat)
	require.ErrorContains(t, log.UnmarshalBinary([]byte(stored[:4])), "damaged")
}

// checkDocker compares the text of a JSON string with what package json makes of it.
func checkDocker(t *testing.T, escaped string) {
	var want string
	quoted := `"x` + escaped + `\n"`
	if json.Unmarshal([]byte(quoted), &want) != nil || !strings.HasSuffix(want, "\n") || strings.ToValidUTF8(escaped, "") != escaped {
		return
	}
	want = strings.ReplaceAll(strings.TrimSuffix(want, "\n"), "\n", "#012")
	require.Equal(t, []string{want}, texts(&envelope.Log{Format: envelope.Docker}, `{"log":`+quoted+`,"stream":"stdout","time":"1"}`), escaped)
}

func TestDockerAgreesWithJSON(t *testing.T) {
	pieces := strings.Fields(`a \\ \" \n \t \/ n \u003c \u000a \ud83d \ude00 \u00e9 é } , "stream" \u0000`)
	random := rand.New(rand.NewPCG(1, 1))
	for range 20_000 {
		var escaped string
		for range random.IntN(6) {
			escaped += pieces[random.IntN(len(pieces))]
		}
		checkDocker(t, escaped)
	}
}

func FuzzLog(f *testing.F) {
	f.Add(`a\"\ud83d\ude00`)
	f.Add(cri("stdout P <38>1 - h a 7 - [x] ", "stdout F message repeated 2 times: [ b]"))
	f.Fuzz(func(t *testing.T, text string) {
		checkDocker(t, text)
		var log envelope.Log
		for line := range log.Lines([]byte(text)) {
			m, _ := log.Format.Open(line.Text)
			require.Contains(t, string(line.Text), string(envelope.TrimDate(m.Text)))
		}
	})
}

func Example() {
	var log envelope.Log
	for line := range log.Lines([]byte(`{"log":"Jan  5 10:00:00 host exim[7]: 2026-01-05 10:00:00 queue ","stream":"stdout","time":"2026-01-05T10:00:00Z"}
{"log":"run\n","stream":"stdout","time":"2026-01-05T10:00:00Z"}
`)) {
		if m, ok := log.Format.Open(line.Text); ok && len(m.Text) > 0 {
			fmt.Printf("%v: %s: %s\n", log.Format, m.Program, envelope.TrimDate(m.Text))
		}
	}
	// Output: docker: exim: queue run
}
