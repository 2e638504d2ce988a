package logcount

import (
	"context"
	"encoding"
	"fmt"
	"log/slog"
	"time"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Detector finds offences in lines. It serves one counter, one call at a time.
//
// One that remembers earlier lines should also be an [encoding.BinaryMarshaler]
// and an [encoding.BinaryUnmarshaler]. Its state is then saved after each chunk,
// commits beside the position, and is put back whenever reading resumes. Empty
// data stands for the initial state. UnmarshalBinary's error leads to that state,
// unless it wraps [ipdb.ErrNewerFormat].
type Detector interface {
	// Detect returns the offences in a chunk's lines. The lines are valid only
	// until it returns, and it may use the result again at its next call. After an
	// error, or if ctx has ended, the result is dropped and the lines come again.
	//
	// The offences of one address reach the policy in order. Those of different
	// addresses may overtake each other.
	Detect(ctx context.Context, chunk logtail.Chunk) ([]ipdb.Offence, error)
}

// A checkedDetector drops what the engine would refuse, since one bad offence
// would keep its whole batch from committing.
type checkedDetector struct {
	Detector
	logger *slog.Logger
	valid  []ipdb.Offence
}

func check(detector Detector, logger *slog.Logger) (intake.Detector[ipdb.Offence], error) {
	checked := &checkedDetector{Detector: detector, logger: logger}
	switch state := detector.(type) {
	case intake.Stateful:
		return struct {
			*checkedDetector
			intake.Stateful
		}{checked, state}, nil
	case encoding.BinaryMarshaler, encoding.BinaryUnmarshaler:
		return nil, fmt.Errorf("%T has only one of MarshalBinary and UnmarshalBinary; give it both, or pass a pointer", detector)
	}
	return checked, nil
}

func (d *checkedDetector) Detect(ctx context.Context, chunk logtail.Chunk) ([]ipdb.Offence, error) {
	found, err := d.Detector.Detect(ctx, chunk)
	d.valid = d.valid[:0]
	for _, o := range found {
		if o.Time.Unix() <= 0 { // such as a date from syslog, which has no year
			o.Time = time.Time{}
		}
		if o.Addr.IsValid() {
			d.valid = append(d.valid, o)
		}
	}
	if dropped := len(found) - len(d.valid); dropped > 0 {
		d.logger.WarnContext(ctx, "the detector found offences without an address, which do not count", "offences", dropped, "log", chunk.Path)
	}
	return d.valid, err
}
