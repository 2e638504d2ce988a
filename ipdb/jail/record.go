package jail

import (
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/ipdb"
)

// maxFieldsInSample leaves a stored sample room for some of its line.
const maxFieldsInSample = 400

// sample returns evidence as the store keeps it: the fields as a URL's query, a newline, and the line.
func sample(line string, fields map[string]string) string {
	if len(fields) == 0 {
		return "\n" + line
	}
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if value := url.QueryEscape(fields[name]); text.Len()+len(name)+len(value) < maxFieldsInSample {
			text.WriteString(name + "=" + value + "&")
		}
	}
	return text.String() + "\n" + line
}

func (b *Ban) addSample(sample string) {
	query, line, _ := strings.Cut(sample, "\n")
	if line != "" {
		b.Lines = append(b.Lines, line)
	}
	fields, _ := url.ParseQuery(query) // what is damaged is left out
	b.Fields = map[string]string{}
	for name := range fields {
		b.Fields[name] = fields.Get(name)
	}
}

// banOf describes the latest ban of a record, which ends as given.
func banOf(r *ipdb.Record, until time.Time) *Ban {
	t := r.BanningTally()
	b := &Ban{Jail: jailOf(r.Key), Offender: Offender{Prefix: r.Key.Prefix}, Start: t.BanAt.Local(), Count: t.Strikes, Failures: t.Terms.Limit}
	b.setEnd(until)
	if isIdentity(r.Key.Prefix) && len(t.Labels) > 0 {
		b.Offender = Offender{ID: t.Labels[0]}
	}
	for _, s := range t.Samples {
		b.addSample(s)
	}
	return b
}

func (b *Ban) setEnd(until time.Time) {
	if b.Length = ipdb.Forever; !until.IsZero() {
		b.Length = until.Sub(b.Start)
	}
}

// earlierBans returns how many bans a record still remembers.
func earlierBans(r *ipdb.Record, now time.Time) int {
	t := r.BanningTally()
	cleared := func(other ipdb.Tally) bool { return !other.Reset.Before(t.BanAt) }
	if cleared(r.Own) || slices.ContainsFunc(r.Peers, cleared) || now.Sub(t.BanAt.Add(t.BanFor)) >= t.Terms.Recall {
		return 0
	}
	return t.Strikes
}
