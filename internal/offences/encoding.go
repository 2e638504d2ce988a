package offences

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"unique"

	"github.com/nftward/nftward/internal/persist"
)

// queueVersion is the first byte of a queue's checkpoint. Unless the queue is
// empty, a line of JSON follows that lists the classes. Then each entry has its
// class's index, its count, its time and its address's length as varints, and
// the address. Samples are left out, since they may hold passwords.
const queueVersion = 1

var errDamaged = errors.New("the queue of offences is damaged")

// MarshalBinary implements [intake.Queue].
func (q *Queue) MarshalBinary() ([]byte, error) {
	if q.entries == 0 {
		return []byte{queueVersion}, nil
	}
	var classes []class
	index := map[unique.Handle[class]]int{}
	body := make([]byte, 0, 8*q.entries)
	for _, lane := range append(slices.Clip(q.urgent), &q.waiting) {
		for _, who := range lane.offenders {
			for _, e := range who.entries {
				i, listed := index[e.class]
				if !listed {
					i, index[e.class] = len(classes), len(classes)
					classes = append(classes, e.class.Value())
				}
				addr := who.addr.WithZone("")
				for _, n := range [...]int64{int64(i), int64(e.count), e.time, int64(addr.BitLen() / 8)} {
					body = binary.AppendVarint(body, n)
				}
				body, _ = addr.AppendBinary(body) // it cannot fail
			}
		}
	}
	head, err := json.Marshal(classes)
	return slices.Concat([]byte{queueVersion}, head, []byte{'\n'}, body), err
}

// UnmarshalBinary implements [intake.Queue].
func (q *Queue) UnmarshalBinary(data []byte) error {
	q.reset()
	if len(data) == 0 {
		return nil
	}
	if err := persist.CheckVersion(int(data[0]), queueVersion); err != nil {
		return fmt.Errorf("the queue of offences: %w", err)
	}
	if len(data) == 1 && data[0] == queueVersion {
		return nil
	}
	var classes []class
	end := slices.Index(data, '\n')
	if data[0] != queueVersion || end < 0 || json.Unmarshal(data[1:end], &classes) != nil {
		return errDamaged
	}
	for body := data[end+1:]; len(body) > 0; {
		var numbers [4]int64
		for i := range numbers {
			n, size := binary.Varint(body)
			if size <= 0 || n < 0 {
				return errDamaged
			}
			numbers[i], body = n, body[size:]
		}
		i, count, micros, size := numbers[0], numbers[1], numbers[2], numbers[3]
		if i >= int64(len(classes)) || count == 0 || count > maxCount || size > int64(len(body)) {
			return errDamaged
		}
		addr, ok := netip.AddrFromSlice(body[:size])
		if !ok {
			return errDamaged
		}
		body = body[size:]
		q.add(addr, entry{class: unique.Make(classes[i]), time: micros, count: int(count)}, "")
	}
	return nil
}
