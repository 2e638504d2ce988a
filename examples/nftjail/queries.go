package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
	"github.com/nftward/nftward/patterns/fail2ban"
)

func bannedIn(l jail.Listing) []string {
	texts := make([]string, len(l.Bans))
	for i, b := range l.Bans {
		texts[i] = b.Offender.String()
	}
	return texts
}

func holds(l jail.Listing, offender string) bool {
	o := jail.ParseOffender(offender)
	return slices.ContainsFunc(l.Bans, func(b jail.Ban) bool { return b.Offender == o })
}

// presentLogs returns the files that a jail reads now.
func presentLogs(j *jailconf.Jail) []string {
	files := []string{}
	for _, glob := range logFiles(j) {
		files = append(files, intake.Logs(glob)...)
	}
	return files
}

// A jailStatus is the JSON of "status JAIL".
type jailStatus struct {
	Name            string   `json:"name"`
	CurrentlyFailed int      `json:"currently_failed"`
	TotalFailed     uint64   `json:"total_failed"`
	Files           []string `json:"files"`
	JournalMatches  *string  `json:"journal_matches,omitempty"`
	CurrentlyBanned int      `json:"currently_banned"`
	TotalBanned     uint64   `json:"total_banned"`
	Banned          []string `json:"banned"`
	Timeouts        uint64   `json:"timeouts"`
}

func (d *daemon) jailStatuses(ctx context.Context, names ...string) (all []jailStatus, _ error) {
	listings, err := d.group.List(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		j, err := d.jail(name)
		if err != nil {
			return nil, err
		}
		l, stats := listings[name], d.group.Stats()[name]
		s := jailStatus{
			Name: name, CurrentlyFailed: l.Failing, TotalFailed: stats.Failures, Files: presentLogs(j), Timeouts: stats.Timeouts,
			CurrentlyBanned: len(l.Bans), TotalBanned: max(stats.Bans, uint64(len(l.Bans))), Banned: bannedIn(l),
		}
		if matches, reads := journalMatches(j); reads && len(s.Files) == 0 {
			s.JournalMatches = &matches
		}
		all = append(all, s)
	}
	return all, nil
}

// tree leaves the addresses out for the flavour "short".
func (s jailStatus) tree(args []string) string {
	source := "File list:\t" + strings.Join(s.Files, " ")
	if s.JournalMatches != nil {
		source = "Journal matches:\t" + *s.JournalMatches
	}
	bans := []string{fmt.Sprint("Currently banned:\t", s.CurrentlyBanned), fmt.Sprint("Total banned:\t", s.TotalBanned)}
	if !slices.Contains(args[1:], "short") {
		bans = append(bans, "Banned IP list:\t"+strings.Join(s.Banned, " "))
	}
	return branches(
		"Filter\n"+branches(fmt.Sprint("Currently failed:\t", s.CurrentlyFailed), fmt.Sprint("Total failed:\t", s.TotalFailed), source),
		"Actions\n"+branches(bans...))
}

func (d *daemon) jailNames() []string { return slices.Sorted(maps.Keys(d.group.Stats())) }

func (d *daemon) status(ctx context.Context, args []string) (r reply, _ error) {
	names := d.jailNames()
	summary := []string{fmt.Sprint("Number of jail:\t", len(names)), "Jail list:\t" + strings.Join(names, ", ")}
	switch {
	case len(args) == 0:
		var problems []string
		if err := d.problems(); err != nil {
			problems = strings.Split(err.Error(), "\n")
		}
		r = newReply("Status\n"+branches(summary...), map[string][]string{"jails": append([]string{}, names...), "problems": append([]string{}, problems...)})
	case args[0] == "--all":
		all, err := d.jailStatuses(ctx, names...)
		if err != nil {
			return r, err
		}
		var trees []string
		for _, s := range all {
			trees = append(trees, "Jail: "+s.Name+"\n"+s.tree(args))
		}
		r = newReply("Status\n"+branches(append(summary, "Status for the jails:\n"+branches(trees...))...), append([]jailStatus{}, all...))
	default:
		one, err := d.jailStatuses(ctx, args[0])
		if err != nil {
			return r, err
		}
		r = newReply("Status for the jail: "+args[0]+"\n"+one[0].tree(args), one[0])
	}
	r.withProblems = true
	return r, nil
}

func (d *daemon) statistics(ctx context.Context) (reply, error) {
	all, err := d.jailStatuses(ctx, d.jailNames()...)
	width := 8
	for _, s := range all {
		width = max(width, len(s.Name))
	}
	rule := func(joint string) string {
		return strings.Join([]string{strings.Repeat("═", width+2), strings.Repeat("═", 10), strings.Repeat("═", 11), strings.Repeat("═", 11)}, joint)
	}
	lines := []string{
		fmt.Sprintf(" %*s ║          ║ Filter    ║ Actions  ", width, ""),
		fmt.Sprintf(" %-*s ║ Backend  ╟───────────╫───────────", width, "Jail"),
		fmt.Sprintf(" %*s ║          ║ cur │ tot ║ cur │ tot", width, ""),
		rule("╬"),
	}
	for _, s := range all {
		backend := "inotify"
		if s.JournalMatches != nil {
			backend = "systemd"
		}
		lines = append(lines, fmt.Sprintf(" %-*s ║ %-8s ║ %3d │ %3d ║ %3d │ %3d", width, s.Name, backend, s.CurrentlyFailed, s.TotalFailed, s.CurrentlyBanned, s.TotalBanned))
	}
	return newReply(strings.Join(append(lines, rule("╩")), "\n"), append([]jailStatus{}, all...)), err
}

func (d *daemon) banned(ctx context.Context, args []string) (reply, error) {
	listings, err := d.group.List(ctx)
	var names []string // in the order of the configuration
	for _, j := range d.state.Load().Jails {
		if _, runs := listings[j.Name]; runs {
			names = append(names, j.Name)
		}
	}
	if len(args) == 0 {
		value := map[string][]string{}
		return newReply(pythonList(names, func(name string) string {
			value[name] = bannedIn(listings[name])
			return "{" + pythonString(name) + ": " + pythonStrings(value[name]) + "}"
		}), value), err
	}
	var jails [][]string
	for _, arg := range args {
		jails = append(jails, slices.DeleteFunc(append([]string{}, names...), func(name string) bool { return !holds(listings[name], arg) }))
	}
	return newReply(pythonList(jails, pythonStrings), jails), err
}

const errNoGet = refusal("Invalid command (no get action or not yet implemented)")

func (d *daemon) getSetting(key string) (reply, error) {
	switch s := d.state.Load(); key {
	case "loglevel":
		name := levelName(d.banLog.level.Level())
		return newReply("Current logging level is '"+name+"'", name), nil
	case "logtarget":
		return newReply("Current logging target is:\n`- "+s.LogTarget, s.LogTarget), nil
	case "dbfile":
		if d.database == nil {
			return newReply("Database currently disabled", ""), nil
		}
		return newReply("Current database file is:\n`- "+s.Database(), s.Database()), nil
	case "dbpurgeage":
		return newReply(fmt.Sprintf("Current database purge age is:\n`- %dseconds", seconds(s.PurgeAge)), seconds(s.PurgeAge)), nil
	}
	return reply{}, errNoGet
}

func seconds(d time.Duration) int64 {
	if d == ipdb.Forever {
		return -1
	}
	return int64(d.Round(time.Second) / time.Second)
}

func (d *daemon) get(ctx context.Context, args []string) (reply, error) {
	if len(args) < 2 {
		return d.getSetting(strings.Join(args, ""))
	}
	j, err := d.jail(args[0])
	if err != nil {
		return reply{}, err
	}
	switch key, args := args[1], args[2:]; {
	case key == "banned" || key == "banip":
		listings, err := d.group.List(ctx)
		if key == "banip" {
			return listByEnd(listings[j.Name], args), err
		}
		return whichBanned(listings[j.Name], args), err
	case key == "action" && len(args) == 2:
		if text, ok := j.ActionSetting(args[0], args[1]); ok {
			return plain(text), nil
		} else if args[1] == "timeout" && slices.Contains(j.ActionNames, args[0]) {
			return count(60), nil
		}
		return reply{}, errNoGet
	default:
		return getKey(j, key)
	}
}

func whichBanned(l jail.Listing, args []string) reply {
	var flags []int
	for _, arg := range args {
		flags = append(flags, map[bool]int{true: 1}[holds(l, arg)])
	}
	switch len(args) {
	case 0:
		return newReply(pythonStrings(bannedIn(l)), bannedIn(l))
	case 1:
		return count(flags[0])
	}
	return newReply(pythonList(flags, strconv.Itoa), flags)
}

// A timedBan is the JSON of "get JAIL banip --with-time".
type timedBan struct {
	IP    string    `json:"ip"`
	Start time.Time `json:"start"`
	End   time.Time `json:"end,omitzero"` // none for a ban without end
	Count int       `json:"count"`
}

func listByEnd(l jail.Listing, args []string) reply {
	end := func(b jail.Ban) time.Time { return cmp.Or(b.End(), time.Date(9999, 12, 31, 23, 59, 59, 0, time.Local)) }
	slices.SortStableFunc(l.Bans, func(a, b jail.Ban) int { return end(a).Compare(end(b)) })
	if separator := append(args, " ")[0]; separator != "--with-time" {
		return newReply(strings.Join(bannedIn(l), separator), bannedIn(l))
	}
	var lines []string
	bans := []timedBan{}
	for _, b := range l.Bans {
		lines = append(lines, fmt.Sprintf("%v \t%s + %d = %s", b.Offender, b.Start.Format(time.DateTime), seconds(b.Length), end(b).Format(time.DateTime)))
		bans = append(bans, timedBan{b.Offender.String(), b.Start, b.End(), b.Count})
	}
	return newReply(strings.Join(lines, "\n"), bans)
}

func listExprs(exprs []fail2ban.Expr) reply {
	var texts, numbered []string
	for i, e := range exprs {
		texts, numbered = append(texts, e.Text), append(numbered, fmt.Sprintf("[%d]: %s", i, e.Text))
	}
	return newReply(listed("The following regular expression are defined:", "No regular expression is defined", numbered).text, append([]string{}, texts...))
}

func getKey(j *jailconf.Jail, key string) (reply, error) {
	filter := cmp.Or(j.Filter, new(fail2ban.Filter))
	text, set := j.Setting(key)
	switch key {
	case "logpath":
		return listed("Current monitored log file(s):", "No file is currently monitored", presentLogs(j)), nil
	case "journalmatch":
		if matches, _ := journalMatches(j); matches != "" {
			return newReply("Current match filter:\n"+matches, matches), nil
		}
		return newReply("No journal match filter set", ""), nil
	case "ignoreip":
		return listed("These IP addresses/networks are ignored:", "No IP address/network is ignored", ignored(j)), nil
	case "failregex":
		return listExprs(filter.Fail), nil
	case "ignoreregex":
		return listExprs(filter.Ignore), nil
	case "actions":
		if len(j.ActionNames) == 0 {
			return newReply("No actions for jail "+j.Name, []string{}), nil
		}
		return newReply("The jail "+j.Name+" has the following actions:\n"+strings.Join(j.ActionNames, ", "), j.ActionNames), nil
	case "datepattern":
		if text = "Default Detectors"; len(filter.Dates) > 0 && filter.Dates[0].Text != "{^LN-BEG}" {
			text = filter.Dates[0].Text
		}
		return newReply("Current date pattern set to: "+text, text), nil
	case "logencoding":
		return newReply("Current log encoding is set to:\nUTF-8", "UTF-8"), nil
	case "bantime", "findtime":
		n := seconds(map[string]time.Duration{"bantime": j.Ban, "findtime": j.Window}[key])
		return newReply(strconv.FormatInt(n, 10), n), nil
	case "maxretry":
		return count(j.Limit), nil
	case "maxmatches":
		return count(cmp.Or(j.KeepLines, j.Limit)), nil
	case "maxlines":
		return count(max(filter.MaxLines, 1)), nil
	case "ignoreself":
		return pythonBool(true), nil
	case "bantime.increment":
		return pythonBool(j.Growth != nil), nil
	case "ignorecommand":
		return newReply(cmp.Or(text, "False"), text), nil
	}
	if !set {
		return reply{}, errNoGet
	}
	return plain(text), nil
}
