package main

import (
	"errors"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/examples/internal/ini"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/ipdb/netban/elastic"
	"github.com/nftward/nftward/patterns/stock"
)

const day = 24 * time.Hour

// A setting stores the value of one key.
type setting func(ini.Entry) error

// settings are the keys of one section.
type settings map[string]setting

func (c *config) settings() settings {
	return settings{
		"debug":       boolean(&c.debug),
		"fleet":       checked(&c.fleet, share.Check),
		"notify":      text(&c.notify),
		"metrics":     text(&c.metrics),
		"state-dir":   onePath(&c.stateDir),
		"ban-private": boolean(&c.banPrivate),
		"forward":     boolean(&c.forward),
	}
}

func (l *localConfig) settings() settings {
	return settings{
		"table":     checked(&l.place.table, nfnl.CheckName),
		"set-name":  setName(&l.place.ipv4),
		"set-name6": setName(&l.place.ipv6),
		"file":      paths(&l.files),
		"patterns":  patternNames(&l.patterns),
		"db":        number(&l.redisDB, 0, 1<<20),
		"timeout":   duration(&l.timeout),
		"limit":     number(&l.limit, 1, 1_000_000),
	}
}

func (n *netConfig) settings() settings {
	return settings{
		"table":          checked(&n.place.table, nfnl.CheckName),
		"set-name":       setName(&n.place.ipv4),
		"set-name6":      setName(&n.place.ipv6),
		"distance":       withUnit(duration(&n.distance)),
		"limit":          number(&n.limit, 1, 1_000_000_000),
		"buckets":        number(&n.buckets, 1, 10_000),
		"interval":       duration(&n.interval),
		"retry-interval": duration(&n.retry),
		"never-ban":      systems(&n.neverBan),
		"max-space":      prefixLength(&n.capIPv4, 32),
		"max-space6":     prefixLength(&n.capIPv6, 128),

		"asn-database": paths(&n.databases),
		"prefixes":     source(&n.prefixes),
		"ripestat-url": checked(&n.ripestatURL, checkHTTP),

		"elastic-host":     checked(&n.host, checkCluster),
		"elastic-index":    text(&n.index),
		"elastic-user":     text(&n.access.User),
		"elastic-password": text(&n.access.Password),
		"elastic-api-key":  text(&n.access.APIKey),
		"elastic-ca":       onePath(&n.caFile),
		"aggregate":        text(&n.fields.AS),
		"cardinality":      text(&n.fields.Addr),
		"filter-field":     text(&n.fields.Filter),
		"filter-term":      text(&n.fields.Term),
		"ship-index":       checked(&n.shipIndex, checkShipIndex),
	}
}

// apply stores a section's values. An empty one leaves the default.
func (s settings) apply(file *ini.File, section string) (problems diag.Problems) {
	for key, store := range s {
		e, found := file.Lookup(section, key)
		var err error
		if found && e.Bare {
			err = e.Problem(e.Key+" has no value", "write "+key+" = VALUE")
		} else if found && e.Text() != "" {
			err = store(e)
		}
		if err != nil {
			p, ok := errors.AsType[diag.Problem](err)
			if !ok {
				p.Cause = key + ": " + err.Error()
			}
			problems = append(problems, e.Problem(p.Cause, p.Remedy))
		}
	}
	return problems
}

func text(to *string) setting { return checked(to, func(string) error { return nil }) }

// checked leaves it to check whether a message may show the value, which can hold a password.
func checked(to *string, check func(string) error) setting {
	return func(e ini.Entry) error {
		if *to = e.Text(); strings.Contains(*to, "\n") {
			return e.Problem("the value of "+e.Key+" goes on in the next line", "remove that line, or its indentation")
		}
		return check(*to)
	}
}

func boolean(to *bool) setting {
	return func(e ini.Entry) (err error) {
		*to, err = e.Bool()
		return err
	}
}

func number(to *int, least, most int) setting {
	return func(e ini.Entry) (err error) {
		*to, err = e.Int(least, most)
		return err
	}
}

func setName(to *nftset.Set) setting {
	return func(e ini.Entry) error { return to.UnmarshalText([]byte(e.Text())) }
}

// units are those of a search cluster's date arithmetic, in which M is a month.
var units = map[string]time.Duration{
	"": time.Second, "s": time.Second, "m": time.Minute, "h": time.Hour, "d": day, "w": 7 * day, "M": 30 * day, "y": 365 * day,
}

func duration(to *time.Duration) setting {
	return func(e ini.Entry) error {
		name := strings.TrimLeft(e.Text(), "0123456789")
		n, _ := strconv.ParseInt(strings.TrimSuffix(e.Text(), name), 10, 64)
		if name = textfile.Trim(name); name != "M" {
			name = strings.ToLower(name)
		}
		unit, known := units[name]
		if !known || n < 1 || n > int64(100*units["y"]/unit) {
			return e.Invalid("seconds, or a whole number and one of s, m, h, d, w, M and y, from 1s to 100y")
		}
		*to = time.Duration(n) * unit
		return nil
	}
}

// withUnit refuses a bare number, where people would not expect seconds.
func withUnit(store setting) setting {
	return func(e ini.Entry) error {
		if _, err := strconv.Atoi(e.Text()); err == nil {
			return e.Invalid("a unit too, as in 7d")
		}
		return store(e)
	}
}

func prefixLength(to *int, most int) setting {
	return func(e ini.Entry) (err error) {
		digits, slash := strings.CutPrefix(e.Text(), "/")
		if *to, err = strconv.Atoi(digits); !slash || err != nil || *to < 1 || *to > most {
			return e.Invalid("the size as a prefix length, from /1 to /" + strconv.Itoa(most))
		}
		return nil
	}
}

// items splits a list at commas and line ends.
func items(e ini.Entry) (list []string) {
	for item := range strings.FieldsFuncSeq(e.Text(), func(r rune) bool { return r == ',' || r == '\n' }) {
		if item = textfile.Trim(item); item != "" {
			list = append(list, item)
		}
	}
	return list
}

func systems(to *[]asn.Number) setting {
	return func(e ini.Entry) error {
		for _, word := range textfile.Fields(strings.Join(items(e), " ")) {
			if strings.EqualFold(word, "AS") { // as in "AS 64496"
				continue
			}
			n, err := asn.ParseNumber(word)
			if err != nil && strings.ContainsAny(word, ".:") {
				return e.Problem(diag.Quote(word)+" is not an AS number", "addresses belong in /etc/nftward/never-ban.nets")
			} else if err != nil {
				return err
			}
			*to = append(*to, n)
		}
		return nil
	}
}

// resolve reads a relative path from the configuration's directory, so that the
// service and the commands agree.
func resolve(e ini.Entry, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	path = filepath.Join(filepath.Dir(e.File), path)
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}

func onePath(to *string) setting {
	return func(e ini.Entry) error {
		err := text(to)(e)
		*to = resolve(e, *to)
		return err
	}
}

func paths(to *[]string) setting {
	return func(e ini.Entry) error {
		for _, path := range items(e) {
			*to = append(*to, resolve(e, path))
		}
		return nil
	}
}

// patternNames takes the names of stock files, and paths, which come out absolute.
func patternNames(to *[]string) setting {
	return func(e ini.Entry) error {
		for _, item := range items(e) {
			switch name := strings.ToLower(item); {
			case slices.Contains(stock.Names(), name):
				*to = append(*to, name)
			case strings.ContainsAny(item, "./"):
				*to = append(*to, resolve(e, item))
			default:
				return e.Invalid("paths of pattern files, or some of " + strings.Join(stock.Names(), ", ") + ", with commas between")
			}
		}
		return nil
	}
}

func source(to *prefixSource) setting {
	return func(e ini.Entry) error {
		if *to = prefixSource(strings.ToLower(e.Text())); *to != fromDatabase && *to != fromRIPEstat {
			return e.Invalid("database or ripestat")
		}
		return nil
	}
}

func checkHTTP(address string) error {
	if u, err := url.Parse(address); err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return errors.New("it is not an http or https URL")
	}
	return nil
}

func checkCluster(address string) error {
	_, err := elastic.New(address, elastic.Options{})
	return err
}

func checkShipIndex(name string) error {
	_, err := elastic.NewShipper(nil, name, nil, nil, elastic.ShipperOptions{})
	return err
}
