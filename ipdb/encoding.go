package ipdb

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"
)

// The format is the first byte of an encoded record. After it come the fields, in the
// order of [codec.record], as signed varints. Strings and lists start with their
// length; times are Unix microseconds, 0 for none.
const (
	plainFormat = 1
	// rateFormat adds each tally's Rate. Only records that have one use it, so that
	// older nodes of a fleet can read the rest.
	rateFormat = 2
)

// AppendBinary appends the record in a versioned form that every later release reads.
func (r Record) AppendBinary(b []byte) ([]byte, error) {
	c := codec{format: plainFormat}
	for i := range r.tallies() {
		if r.tally(i).Terms.hasRate() {
			c.format = rateFormat
		}
	}
	b = append(b, c.format)
	c.buf = b
	c.record(&r)
	return c.buf, nil
}

// MarshalBinary is [Record.AppendBinary] to a new slice.
func (r Record) MarshalBinary() ([]byte, error) { return r.AppendBinary(make([]byte, 0, 128)) }

// UnmarshalBinary decodes and checks what [Record.MarshalBinary] wrote. It
// fails with [ErrInvalid] or [ErrNewerFormat].
func (r *Record) UnmarshalBinary(data []byte) error {
	if len(data) == 0 || data[0] == 0 {
		return fmt.Errorf("%w: it has no format version", ErrInvalid)
	}
	if data[0] > rateFormat {
		return fmt.Errorf("record format %d: %w", data[0], ErrNewerFormat)
	}
	var got Record
	c := codec{buf: data[1:], format: data[0], reading: true}
	c.record(&got)
	if c.failed || len(c.buf) > 0 {
		return fmt.Errorf("%w: its encoding is damaged", ErrInvalid)
	}
	if err := got.validate(); err != nil {
		return err
	}
	*r = got
	return nil
}

func (r *Record) validate() error {
	if err := r.Key.validate(); err != nil {
		return err
	}
	previous := ""
	for i := range r.Peers {
		if r.Peers[i].Node <= previous {
			return fmt.Errorf("%w: its peers are out of order", ErrInvalid)
		}
		previous = r.Peers[i].Node
	}
	for i := range r.tallies() {
		t := r.tally(i)
		if err := t.validate(); err != nil {
			return err
		}
	}
	return nil
}

// A codec reads or writes, so that one list of fields serves both ways.
type codec struct {
	buf             []byte
	format          byte
	reading, failed bool
}

func (c *codec) record(r *Record) {
	c.prefix(&r.Key.Prefix)
	c.text(&r.Key.Rule)
	number(c, &r.Key.Protocol)
	number(c, &r.Key.Port)
	number(c, &r.Seq)
	c.tally(&r.Own)
	for i := range length(c, &r.Peers, minTallySize) {
		c.tally(&r.Peers[i])
	}
}

// minTallySize is a byte for each field.
const minTallySize = 20

func (c *codec) tally(t *Tally) {
	c.text(&t.Node)
	number(c, &t.Version)
	number(c, &t.Count)
	c.time(&t.First)
	c.time(&t.Last)
	number(c, &t.Terms.Limit)
	number(c, &t.Terms.Window)
	number(c, &t.Terms.Ban)
	number(c, &t.Terms.MaxBan)
	number(c, &t.Terms.Recall)
	number(c, &t.Incidents)
	number(c, &t.Incident)
	for i := range length(c, &t.Labels, 1) {
		c.text(&t.Labels[i])
	}
	for i := range length(c, &t.Ports, 1) {
		number(c, &t.Ports[i])
	}
	for i := range length(c, &t.Samples, 1) {
		c.text(&t.Samples[i])
	}
	c.time(&t.BanAt)
	number(c, &t.BanFor)
	number(c, &t.Strikes)
	c.time(&t.Lifted)
	c.time(&t.Reset)
	if c.format == rateFormat {
		number(c, &t.Terms.Rate.Step)
		number(c, &t.Terms.Rate.NewBan)
	}
}

func number[T ~uint8 | ~uint16 | ~uint64 | ~int | ~int64](c *codec, p *T) {
	if !c.reading {
		c.buf = binary.AppendVarint(c.buf, int64(*p))
		return
	}
	n, size := binary.Varint(c.buf)
	if size <= 0 || int64(T(n)) != n {
		c.failed = true
		return
	}
	*p, c.buf = T(n), c.buf[size:]
}

// size codes a length. Reading refuses one that the rest of the input cannot hold.
func (c *codec) size(n, itemSize int) int {
	number(c, &n)
	if c.reading && (c.failed || n < 0 || n > len(c.buf)/itemSize) {
		c.failed = true
		return 0
	}
	return n
}

// length codes a list's length, and when reading makes the list.
func length[T any](c *codec, list *[]T, itemSize int) int {
	n := c.size(len(*list), itemSize)
	if c.reading && n > 0 {
		*list = make([]T, n)
	}
	return n
}

func (c *codec) take(n int) []byte {
	taken := c.buf[:n]
	c.buf = c.buf[n:]
	return taken
}

func (c *codec) text(s *string) {
	n := c.size(len(*s), 1)
	if c.reading {
		*s = string(c.take(n))
	} else {
		c.buf = append(c.buf, *s...)
	}
}

func (c *codec) prefix(p *netip.Prefix) {
	n := c.size(p.Addr().BitLen()/8+1, 1)
	if !c.reading {
		c.buf, _ = p.AppendBinary(c.buf) // it cannot fail
	} else if p.UnmarshalBinary(c.take(n)) != nil {
		c.failed = true
	}
}

func (c *codec) time(t *time.Time) {
	var micros int64
	if !t.IsZero() {
		micros = t.UnixMicro()
	}
	number(c, &micros)
	if c.reading && micros != 0 {
		*t = time.UnixMicro(micros).UTC()
		c.failed = c.failed || micros < 0
	}
}
