package nfnl

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// objectCounter is the kernel's NFT_OBJECT_COUNTER.
const objectCounter = 1

// A Count is the value of a named counter.
type Count struct{ Packets, Bytes uint64 }

// Counters returns a table's named counters. A missing table has none.
func (c *Conn) Counters(ctx context.Context, t *nftables.Table) (map[string]Count, error) {
	h := header{kind: command(unix.NFT_MSG_GETOBJ), flags: unix.NLM_F_DUMP, family: t.Family}
	for attempt := 1; ; attempt++ {
		counts := map[string]Count{}
		err := c.query(ctx, h, inTable(t).u32(unix.NFTA_OBJ_TYPE, objectCounter), func(attrs wire) {
			data := attrs.find(unix.NFTA_OBJ_DATA)
			counts[attrs.find(unix.NFTA_OBJ_NAME).text()] = Count{data.find(unix.NFTA_COUNTER_PACKETS).number(), data.find(unix.NFTA_COUNTER_BYTES).number()}
		})
		if err == nil {
			return counts, nil
		} else if !errors.Is(err, errInterrupted) || attempt == dumpAttempts {
			return nil, fmt.Errorf("%v: %w", subject{table: t, noun: "table"}, err)
		}
	}
}
