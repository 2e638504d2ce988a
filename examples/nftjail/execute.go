package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
)

// A refusal is an error in the words that scripts know from fail2ban.
type refusal string

func (r refusal) Error() string { return string(r) }

const errInvalid = refusal("Invalid command")

func noJail(name string) error {
	return refusal("Sorry but the jail " + pythonString(name) + " does not exist")
}

func (d *daemon) jail(name string) (*jailconf.Jail, error) {
	if _, runs := d.group.Stats()[name]; runs {
		if j := d.state.Load().Jail(name); j != nil {
			return j, nil
		}
	}
	return nil, noJail(name)
}

// cutFlags returns the arguments that begin with two hyphens, and the others.
func cutFlags(args []string) (flags, rest []string) {
	for _, arg := range args {
		if strings.HasPrefix(arg, "--") {
			flags = append(flags, arg)
		} else {
			rest = append(rest, arg)
		}
	}
	return flags, rest
}

func offenders(args []string) (all []jail.Offender) {
	for _, arg := range args {
		all = append(all, jail.ParseOffender(arg))
	}
	return all
}

// execute carries out a client's command.
func (d *daemon) execute(ctx context.Context, args []string) (reply, error) {
	switch verb, args := args[0], args[1:]; verb {
	case "ping":
		return newReply("Server replied: pong", "pong"), nil
	case "version":
		return plain(compatibleVersion), nil
	case "flushlogs":
		d.banLog.flush()
		return newReply("logs: rolled over", "rolled over"), d.banLog.Err()
	case "status":
		return d.status(ctx, args)
	case "stats", "statistics":
		return d.statistics(ctx)
	case "banned":
		return d.banned(ctx, args)
	case "unban":
		if flags, rest := cutFlags(args); len(rest) > 0 || slices.Contains(flags, "--all") {
			n, err := d.group.Unban(ctx, "", offenders(rest)...)
			return count(n), err
		}
	case "reload", "restart":
		return d.reloadFor(ctx, args)
	case "start", "stop":
		return d.startOrStop(ctx, verb == "stop", args)
	case "get":
		return d.get(ctx, args)
	case "set":
		return d.set(ctx, args)
	}
	return reply{}, errInvalid
}

// reloadFor fails for the problems that the reload has brought, although the other jails run.
func (d *daemon) reloadFor(ctx context.Context, args []string) (reply, error) {
	flags, names := cutFlags(args)
	before, _ := errors.AsType[jailconf.Problems](d.state.Load().Err())
	if err := d.reload(ctx); err != nil {
		return reply{}, err
	}
	name := append(names, "")[0]
	if _, err := d.jail(name); name != "" && err != nil {
		if slices.Contains(flags, "--if-exists") {
			return plain("OK"), nil
		}
		return reply{}, err
	}
	if slices.Contains(flags, "--unban") {
		if _, err := d.group.Unban(ctx, name); err != nil {
			return reply{}, err
		}
	}
	problems, _ := errors.AsType[jailconf.Problems](d.state.Load().Err())
	r := plain("OK")
	r.withProblems = true
	return r, slices.DeleteFunc(problems, func(p jailconf.Problem) bool { return slices.Contains(before, p) }).Err()
}

func (d *daemon) startOrStop(ctx context.Context, stop bool, args []string) (reply, error) {
	switch {
	case len(args) == 0 && stop:
		d.repeal.Store(true)
		d.stop()
		r := plain("Shutdown successful")
		r.stops = true
		return r, nil
	case len(args) == 0:
		return reply{}, refusal("Server already running")
	}
	err := d.change(ctx, func(s state) (state, error) {
		if s.Jail(args[0]) == nil {
			return s, noJail(args[0])
		}
		if s.stopped = slices.DeleteFunc(slices.Clone(s.stopped), func(name string) bool { return name == args[0] }); stop {
			s.stopped = append(s.stopped, args[0])
		}
		return s, nil
	})
	if stop {
		return plain("Jail stopped"), err
	}
	return plain("Jail started"), err
}

func (d *daemon) set(ctx context.Context, args []string) (reply, error) {
	if len(args) == 2 && args[0] == "loglevel" {
		return d.setLogLevel(args[1])
	}
	if len(args) < 3 {
		return reply{}, errInvalid
	}
	j, err := d.jail(args[0])
	if err != nil {
		return reply{}, err
	}
	switch key, values := args[1], args[2:]; key {
	case "banip":
		return d.ban(ctx, j, values)
	case "unbanip":
		return d.unban(ctx, j, values)
	case "attempt":
		return count(1), d.group.Report(ctx, j.Name, jail.Failure{Offender: jail.ParseOffender(values[0]), Lines: values[1:]})
	case "addignoreip", "delignoreip":
		return d.setKey(ctx, j, "ignoreip", " ", func(j *jailconf.Jail) []string { return edited(ignored(j), key[:3], values) })
	case "addlogpath", "dellogpath":
		return d.setKey(ctx, j, "logpath", "\n", func(j *jailconf.Jail) []string { return edited(logFiles(j), key[:3], values[:1]) })
	default:
		if !slices.Contains(settableKeys, key) {
			return reply{}, refusal("Invalid command (no set action or not yet implemented)")
		}
		return d.setKey(ctx, j, key, " ", func(*jailconf.Jail) []string { return values })
	}
}

var settableKeys = strings.Fields(`bantime findtime maxretry maxmatches maxlines usedns datepattern ignorecommand ignorecache ignoreself logtimezone
	bantime.increment bantime.factor bantime.formula bantime.multipliers bantime.maxtime bantime.rndtime bantime.overalljails`)

// edited returns a list with items added ("add") or removed.
func edited(list []string, how string, items []string) []string {
	list = slices.DeleteFunc(slices.Clone(list), func(old string) bool {
		return slices.ContainsFunc(items, func(item string) bool { return jail.ParseOffender(item) == jail.ParseOffender(old) })
	})
	if how == "add" {
		list = append(list, items...)
	}
	return list
}

func (d *daemon) setKey(ctx context.Context, j *jailconf.Jail, key, separator string, values func(*jailconf.Jail) []string) (reply, error) {
	err := d.change(ctx, func(s state) (_ state, err error) {
		if s.Jail(j.Name) == nil {
			return s, noJail(j.Name)
		}
		s.Config, err = s.With(j.Name, key, strings.Join(values(s.Jail(j.Name)), separator))
		return s, err
	})
	if err != nil {
		return reply{}, err
	}
	return d.get(ctx, []string{j.Name, key})
}

func (d *daemon) setLogLevel(name string) (reply, error) {
	for _, level := range []slog.Level{slog.LevelError, slog.LevelWarn, levelNotice, slog.LevelInfo, slog.LevelDebug} {
		if strings.EqualFold(name, levelName(level)) {
			d.banLog.level.Set(level)
			d.level.Set(min(level, slog.LevelInfo))
			return d.getSetting("loglevel")
		}
	}
	return reply{}, refusal("Invalid log level " + pythonString(name))
}

func (d *daemon) ban(ctx context.Context, j *jailconf.Jail, args []string) (reply, error) {
	all := offenders(args)
	// It would look banned, while nothing blocks it.
	if i := slices.IndexFunc(all, func(o jail.Offender) bool { return o.ID != "" }); i >= 0 && !j.NoBlock {
		return reply{}, fmt.Errorf("%s is no address or network", diag.Quote(args[i]))
	}
	n, err := d.group.Ban(ctx, j.Name, all...)
	return count(n), err
}

func (d *daemon) unban(ctx context.Context, j *jailconf.Jail, args []string) (reply, error) {
	flags, args := cutFlags(args)
	if len(args) == 0 {
		return reply{}, errInvalid
	}
	var absent []string
	if slices.Contains(flags, "--report-absent") {
		listings, err := d.group.List(ctx)
		if err != nil {
			return reply{}, err
		}
		absent = slices.DeleteFunc(slices.Clone(args), func(arg string) bool { return holds(listings[j.Name], arg) })
	}
	n, err := d.group.Unban(ctx, j.Name, offenders(args)...)
	if err == nil && len(absent) > 0 {
		err = refusal("not banned: " + pythonStrings(absent))
	}
	return count(n), err
}
