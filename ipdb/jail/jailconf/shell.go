package jailconf

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/arpa"
	"github.com/nftward/nftward/internal/child"
	"github.com/nftward/nftward/internal/ctxvalue"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/jail"
)

// A shell runs commands with tags in them.
type shell struct {
	*shared
	limit time.Duration
}

func (s shell) run(ctx context.Context, command string, b *jail.Ban) error {
	script, variables := s.fillIn(ctx, command, b)
	_, err := child.Run(ctx, s.limit, variables, "/bin/sh", "-c", script)
	return err
}

var (
	tagSyntax = regexp.MustCompile(`<[\w.-]+>`)
	// plainText means nothing to a shell, within quotes or without.
	plainText = regexp.MustCompile(`^[\w .,:/@+-]*$`)
	notInName = regexp.MustCompile(`\W`)
)

// maxVariable is well below the most that Linux takes.
const maxVariable = 100 << 10

// fillIn replaces the tags that are known only when a command runs. A value that is not
// plain text goes into a variable, so that the shell never reads it as code.
func (s shell) fillIn(ctx context.Context, command string, b *jail.Ban) (script string, variables []string) {
	script = tagSyntax.ReplaceAllStringFunc(command, func(match string) string {
		tag := match[1 : len(match)-1]
		if tag == "br" {
			return "\n"
		}
		value, known := s.valueOf(ctx, tag, b)
		if !known {
			return match
		}
		if plainText.MatchString(value) && len(value) < 1000 {
			return value
		}
		name := "f2bV_" + notInName.ReplaceAllString(tag, "_")
		variables = append(variables, name+"="+strings.ReplaceAll(value[:min(len(value), maxVariable)], "\x00", ""))
		return "${" + name + "}"
	})
	return script, variables
}

func (s shell) valueOf(ctx context.Context, tag string, b *jail.Ban) (string, bool) {
	switch tag {
	case "sp":
		return " ", true
	case "fq-hostname":
		return s.hostname(), true
	case "sh-hostname":
		name, _, _ := strings.Cut(s.hostname(), ".")
		return name, true
	}
	if b == nil {
		return "", false
	}
	if field, ok := strings.CutPrefix(strings.ToLower(tag), "f-"); ok && tag[0] == 'F' {
		if field == "id" {
			return identityOf(b), true
		}
		return cmp.Or(b.Fields[field], b.Fields["f"+field]), true
	}
	if figure, ok := strings.CutPrefix(tag, "jail."); ok {
		return jailFigure(ctx, b.Jail, figure)
	}
	return s.valueOfBan(ctx, tag, b)
}

func (s shell) valueOfBan(ctx context.Context, tag string, b *jail.Ban) (string, bool) {
	addr := addressOf(b)
	switch tag {
	case "ip":
		if b.Offender.ID != "" && addr.IsValid() {
			return addr.String(), true
		}
		return identityOf(b), true
	case "fid":
		return identityOf(b), true
	case "family":
		return map[int]string{32: "inet4", 128: "inet6"}[addr.BitLen()], true
	case "ip-rev":
		return arpa.Labels(addr), true
	case "ip-host":
		return s.hostOf(ctx, addr), true
	case "failures", "ipfailures", "ipjailfailures":
		return strconv.Itoa(b.Failures), true
	case "time":
		return strconv.FormatInt(b.Start.Unix(), 10), true
	case "bantime":
		if b.Length == ipdb.Forever {
			return "-1", true
		}
		return strconv.FormatInt(int64(b.Length.Round(time.Second)/time.Second), 10), true
	case "bancount":
		return strconv.Itoa(b.Count), true
	case "restored":
		return map[bool]string{false: "0", true: "1"}[b.Restored], true
	case "matches", "ipmatches", "ipjailmatches":
		return strings.Join(b.Lines, "\n"), true
	}
	return "", false
}

func identityOf(b *jail.Ban) string { return cmp.Or(b.Offender.ID, b.Offender.String()) }

// addressOf returns the offender's address, or for an identity the one that its filter has captured.
func addressOf(b *jail.Ban) netip.Addr {
	if b.Offender.Prefix.IsValid() {
		return b.Offender.Prefix.Addr()
	}
	return jail.ParseOffender(cmp.Or(b.Fields["ip4"], b.Fields["ip6"])).Prefix.Addr()
}

const lookupTime = 5 * time.Second

func (s *shared) hostOf(ctx context.Context, addr netip.Addr) string {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	if names, _ := s.resolver.LookupAddr(ctx, addr.String()); len(names) > 0 {
		return strings.TrimSuffix(names[0], ".")
	}
	return "None" // as actions expect
}

func (s *shared) fullHostname() string {
	name, _ := os.Hostname()
	if strings.Contains(name, ".") {
		return name
	}
	ctx, cancel := context.WithTimeout(context.Background(), lookupTime)
	defer cancel()
	full, _ := s.resolver.LookupCNAME(ctx, name)
	return cmp.Or(strings.TrimSuffix(full, "."), name)
}

// jailFigure asks the group, which gives itself to its actions in their context.
func jailFigure(ctx context.Context, name, figure string) (string, bool) {
	group := ctxvalue.From[*jail.Group](ctx)
	if group == nil {
		return "", false
	}
	switch stats := group.Stats()[name]; figure {
	case "banned":
		return fmt.Sprint(stats.Banned), true
	case "banned_total":
		return fmt.Sprint(stats.Bans), true
	case "found_total":
		return fmt.Sprint(stats.Failures), true
	case "found":
		listings, _ := group.List(ctx) // the group reports its store's failure
		return fmt.Sprint(listings[name].Failing), true
	}
	return "", false
}
