package patterns_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns"
)

// readAll returns the addresses and errors that a scan of r yields.
func readAll(ctx context.Context, m *patterns.Matcher, r io.Reader) (all []string) {
	for match, err := range m.ScanReader(ctx, r) {
		if err != nil {
			all = append(all, err.Error())
		} else {
			all = append(all, match.Addr.String())
		}
	}
	return all
}

func TestScanReaderAgreesWithScan(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	m := mustCompile(t, sshdExpr)
	log := append(authLog(25_000), "Failed x for "+strings.Repeat("y", 1<<20)+failure("192.0.2.1")...)
	want := fastScan(m, log)
	for _, cores := range []int{1, 2} {
		runtime.GOMAXPROCS(cores)
		for _, r := range []io.Reader{
			bytes.NewReader(log),
			iotest.HalfReader(bytes.NewReader(log)),
			iotest.DataErrReader(bytes.NewReader(log)),
		} {
			var got []string
			for match, err := range m.ScanReader(t.Context(), r) {
				require.NoError(t, err)
				got = append(got, fmt.Sprintf("%d %s %q", match.Expr.Line, match.Addr, match.Line))
			}
			require.Equal(t, want, got)
		}
	}
}

func TestScanReaderSkipsAllOfALongLine(t *testing.T) {
	log := "192.0.2.1\n192.0.2.8" + strings.Repeat(" ", 17<<20) + "192.0.2.9\n192.0.2.2\n"
	assert.Equal(t, []string{"192.0.2.1", patterns.ErrLongLine.Error(), "192.0.2.2"},
		readAll(t.Context(), mustCompile(t, `__IP__`), strings.NewReader(log)))
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestScanReaderReportsAnEndlessLine(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	endless := readerFunc(func(p []byte) (int, error) { return len(p), nil })
	var got []error
	for _, err := range mustCompile(t, sshdExpr).ScanReader(ctx, endless) {
		got = append(got, err)
		cancel()
	}
	assert.Equal(t, []error{patterns.ErrLongLine, context.Canceled}, got)
}

func TestScanReaderDropsALineThatAnErrorCut(t *testing.T) {
	r := io.MultiReader(strings.NewReader("192.0.2.1\n192.0.2.4"), iotest.ErrReader(errors.New("broken")))
	assert.Equal(t, []string{"192.0.2.1", "broken"}, readAll(t.Context(), mustCompile(t, `__IP__`), r))
}

func TestScanReaderYieldsBeforeWaitingForMore(t *testing.T) {
	r := io.MultiReader(strings.NewReader("192.0.2.1\n192.0.2.2\n"), readerFunc(func([]byte) (int, error) {
		t.Error("read again with a match in hand")
		return 0, io.EOF
	}))
	for match, err := range mustCompile(t, `__IP__`).ScanReader(t.Context(), r) {
		require.NoError(t, err)
		assert.Equal(t, "192.0.2.1", match.Addr.String())
		return
	}
	t.Error("no match")
}

func TestScansStopWithTheirContext(t *testing.T) {
	const lines = 1000
	text := strings.Repeat("from 192.0.2.1\n", lines)
	m, err := patterns.Compile("from __IP__")
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	assert.Len(t, slices.Collect(m.ScanContext(ctx, []byte(text))), lines)
	seen := 0
	for range m.ScanContext(ctx, []byte(text)) {
		seen++
		cancel()
	}
	assert.Equal(t, 1, seen)
	assert.Len(t, slices.Collect(m.Scan([]byte(text))), lines, "the next scan is not cancelled")

	// Lines that never match give the caller no chance to break out.
	ctx, cancel = context.WithCancel(t.Context())
	defer cancel()
	m = withOptions(t, patterns.Options{OnTimeout: func(*patterns.File, *patterns.Expr, []byte) { cancel() }}, slowExpr)
	text = strings.Repeat(slowLine+"\n", 20)
	var errs []error
	for _, err := range m.ScanReader(ctx, iotest.DataErrReader(strings.NewReader(text))) {
		errs = append(errs, err)
	}
	assert.Equal(t, []error{context.Canceled}, errs)
	assert.EqualValues(t, 1, m.Stats().Timeouts)
}
