package logtail

import (
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Positions are stored, so this encoding of version 1 must be understood for good.
func storedPosition() []byte {
	stored, _ := hex.DecodeString("0146" + "01" + "0102030405060708" + "01" + "03" + "07" + "ac02" + "1112131415161718" + "2122232425262728")
	return stored
}

func (p filesPosition) encode() []byte {
	var e encoder
	for _, m := range p.marks {
		e.add(m)
	}
	return e.position(p.globs)
}

func TestEncoderChangesOneMark(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var e encoder
	marks := make([]mark, 5)
	for _, m := range marks {
		e.add(m)
	}
	for range 500 {
		slot := rng.IntN(len(marks))
		marks[slot] = mark{Inode: uint64(slot), Offset: rng.Int64N(1 << rng.IntN(24))}
		e.set(slot, marks[slot])
		got, err := decodeFilesPosition(e.position(nil))
		require.NoError(t, err)
		require.True(t, slices.Equal(begun(marks), got.marks))
	}
}

// begun leaves out the marks at the start of a text, which are not stored.
func begun(marks []mark) []mark {
	return slices.DeleteFunc(slices.Clone(marks), func(m mark) bool { return m.Offset == 0 })
}

func TestStoredPosition(t *testing.T) {
	want := filesPosition{
		globs: []digest{{1, 2, 3, 4, 5, 6, 7, 8}},
		marks: []mark{{
			Inode: 7, Offset: 300, Done: true, Ended: true,
			First: digest([]byte("\x11\x12\x13\x14\x15\x16\x17\x18")), Last: digest([]byte(`!"#$%&'(`)),
		}},
	}
	got, err := decodeFilesPosition(storedPosition())
	require.NoError(t, err)
	require.Equal(t, want, got)
	require.Equal(t, storedPosition(), want.encode())
	require.Equal(t, digest([]byte("\xba\x78\x16\xbf\x8f\x01\xcf\xea")), firstLine([]byte("abc\ndef")))
}

func TestBadPositionIsRefused(t *testing.T) {
	source := newLogDir(t).files("log")
	stored := storedPosition()
	for i := 1; i < len(stored); i++ {
		require.ErrorIs(t, source.Read(t.Context(), stored[:i], nil), ErrDamaged)
	}
	stored[0]++
	err := source.Follow(t.Context(), stored, nil)
	require.ErrorIs(t, err, ErrNewerFormat)
	require.ErrorContains(t, err, "format 2")
}

func FuzzPosition(f *testing.F) {
	f.Add(storedPosition())
	f.Fuzz(func(t *testing.T, position []byte) {
		p, err := decodeFilesPosition(position)
		if err != nil {
			require.True(t, errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewerFormat), err)
			return
		}
		again, err := decodeFilesPosition(p.encode())
		require.NoError(t, err)
		require.Equal(t, p.globs, again.globs)
		require.True(t, slices.Equal(begun(p.marks), again.marks))
	})
}

func TestStoredJournalPosition(t *testing.T) {
	const stored = "\x01Js=0a1b;i=2c;b=3d;m=4e;t=5f;x=60"
	at, err := decodeCursor([]byte(stored))
	require.NoError(t, err)
	require.Equal(t, cursor(stored[2:]), at)
	require.Equal(t, stored, string(at.encode()))
}

// A cursor becomes an argument of journalctl.
func FuzzCursor(f *testing.F) {
	f.Add([]byte("\x01Js=0a1b;i=2c;b=3d"))
	f.Fuzz(func(t *testing.T, position []byte) {
		at, err := decodeCursor(position)
		if err != nil {
			require.True(t, errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewerFormat), err)
		} else if at != "" {
			require.Empty(t, strings.Trim(string(at), "abcdefghijklmnopqrstuvwxyz0123456789=;"))
			require.True(t, at.covers(at))
			require.Equal(t, position, at.encode())
		}
	})
}
