package elastic

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/netban/internal/offender"
)

const templateVersion = 1

// Template returns the index template that a [Shipper] installs, as the body of
// PUT /_index_template/NAME. It is for clusters where the shipper may not do that.
func Template(name string, fields Fields) []byte {
	f := fields.complete()
	kind := func(name string) object { return object{"type": name} }
	data, _ := json.MarshalIndent(object{ // of strings and numbers alone
		"index_patterns": []string{name + "-*"},
		"priority":       250, // above the built-in templates
		"version":        templateVersion,
		"template": object{"mappings": object{"dynamic": false, "properties": object{
			timeField:        kind("date"),
			"netban.first":   kind("date"),
			"netban.count":   kind("long"),
			"netban.node":    kind("keyword"),
			"netban.source":  kind("keyword"),
			"netban.as_name": kind("keyword"),
			"netban.labels":  kind("keyword"),
			f.AS:             kind("long"),
			f.Addr:           kind("ip"),
			f.Filter:         kind("keyword"),
		}}},
	}, "", "  ")
	return append(data, '\n')
}

// encode writes the two lines of a bulk request that store this node's count of
// an offender. Index and id depend only on how the count began, so sending it
// again, or when it has grown, replaces the document.
func (s *Shipper) encode(to *json.Encoder, r ipdb.Record, info asn.Info) error {
	t, f := r.Own, s.opts.Fields
	id := sha256.Sum256(fmt.Appendf(nil, "%q %v %d", s.opts.Node, r.Key, t.First.UnixMicro()))
	action := object{"index": object{
		"_index": s.name + "-" + t.First.UTC().Format("2006.01.02"),
		"_id":    base64.RawURLEncoding.EncodeToString(id[:15]),
	}}
	doc := object{
		timeField:        t.Last.UTC().Format(time.RFC3339Nano),
		"_doc_count":     t.Count, // aggregations count the document this many times
		"netban.first":   t.First.UTC().Format(time.RFC3339Nano),
		"netban.count":   t.Count,
		"netban.node":    s.opts.Node,
		"netban.source":  r.Key.Prefix,
		"netban.labels":  t.Labels,
		"netban.as_name": info.Name,
		f.Addr:           offender.Of(r.Key.Prefix.Addr()),
		f.Filter:         f.Term,
	}
	if info.AS != 0 && offender.HasSystem(r.Key.Prefix.Addr()) {
		doc[f.AS] = info.AS
	}
	if err := to.Encode(action); err != nil {
		return err
	}
	return to.Encode(doc)
}
