package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
)

// compatibleVersion is what scripts get that ask for fail2ban's.
const compatibleVersion = "1.1.0"

const clientHelp = `Talk to the running nftjail, with fail2ban-client's commands, output and exit codes.

  ping | version | stats | flushlogs
  status [--all | JAIL] [short]    problems, if there are any, go to standard error
  banned [IP...]
  set JAIL banip IP...             also unbanip [--report-absent], and attempt
  unban IP... | --all              in every jail
  reload [--unban] [JAIL]          reads all jails again; also restart
  stop JAIL | start JAIL           until the next reload
  stop                             ends the service, and takes its bans out of the kernel
  get JAIL banip [SEP | --with-time]
  get JAIL KEY                     banned, logpath, journalmatch, ignoreip, failregex,
                                   actions, action ACTION KEY, or any key of the jail
  set JAIL KEY VALUE               addignoreip, delignoreip, addlogpath, dellogpath, or a
                                   key such as bantime, until the next reload
  get loglevel | logtarget | dbfile | dbpurgeage
  set loglevel LEVEL`

// A client is the command's flags.
type client struct {
	dir                   *configDir
	socket, toSeconds     string
	asJSON, test, version bool
	timeout               int
}

func failWith255(_ *cobra.Command, err error) error { return cli.Exit(exitFailed, err) }

func clientCommand(dir *configDir) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "client [flags] COMMAND...",
		Short:   "show and change the bans, as fail2ban-client does",
		Long:    clientHelp,
		Example: "  nftjail client status sshd\n  nftjail client set sshd unbanip 192.0.2.7\n  nftjail client --json banned",
	}
	c := &client{dir: dir}
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	flags.BoolVar(&c.asJSON, "json", false, "print JSON")
	flags.StringVarP(&c.socket, "socket", "s", "", "the service's socket `FILE` (default that of fail2ban.conf)")
	flags.BoolVarP(&c.test, "test", "t", false, "only check the configuration")
	flags.StringVar(&c.toSeconds, "str2sec", "", "only print a `TIME` such as 1d12h in seconds")
	flags.BoolVarP(&c.version, "short-version", "V", false, "print the version of fail2ban that this stands in for")
	flags.IntVar(&c.timeout, "timeout", 120, "wait so many `SECONDS` for the answer")
	flags.CountP("verbose", "v", "has no effect")
	flags.CountP("quiet", "q", "has no effect")
	cmd.SetFlagErrorFunc(failWith255)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c.asJSON = c.asJSON || slices.Contains(args, "--json")
		if err := c.run(cmd, slices.DeleteFunc(args, func(arg string) bool { return arg == "--json" })); err != nil {
			return failWith255(cmd, err)
		}
		return nil
	}
	return cmd
}

func (c *client) run(cmd *cobra.Command, args []string) error {
	resp, err := c.ask(cmd.Context(), args)
	if err != nil {
		return err
	}
	out := cmd.OutOrStdout()
	if len(resp.Problems) > 0 {
		cli.PrintError(cmd.ErrOrStderr(), cmd.Root().Name(), errors.New(strings.Join(resp.Problems, "\n")))
	}
	switch {
	case resp.Error != "" && c.asJSON:
		return errors.Join(errors.New(resp.Error), cli.JSON(out, map[string]string{"error": resp.Error}))
	case resp.Error != "": // scripts look for it on standard output
		for line := range strings.Lines(resp.Error) {
			fmt.Fprintln(out, diag.Escape(strings.TrimSuffix(line, "\n")))
		}
		return errors.New("the command has failed")
	case c.asJSON:
		return cli.JSON(out, resp.Value)
	}
	_, err = fmt.Fprintln(out, resp.Text)
	return err
}

func localResponse(r reply) response { return response{Text: r.text, Value: r.value} }

func (c *client) ask(ctx context.Context, args []string) (response, error) {
	switch {
	case c.version:
		return localResponse(plain(compatibleVersion)), nil
	case c.toSeconds != "":
		seconds, ok := f2bconf.Seconds(c.toSeconds)
		if !ok {
			return response{}, fmt.Errorf("%s is no time; write one such as 1d12h", diag.Quote(c.toSeconds))
		}
		return localResponse(newReply(strconv.FormatFloat(seconds, 'f', -1, 64), seconds)), nil
	case c.test:
		config, err := c.dir.load()
		if err == nil {
			err = planOf(config).Problems.Err()
		}
		return localResponse(plain("OK: configuration test is successful")), err
	case len(args) == 0:
		return response{}, errors.New("give a command, such as status; --help lists them")
	case args[0] == "help":
		return localResponse(plain(clientHelp)), nil
	}
	socket, err := c.socket, error(nil)
	if socket == "" {
		if socket, err = c.dir.socket(); err != nil {
			return response{}, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(cmp.Or(c.timeout, 120))*time.Second)
	defer cancel()
	resp, err := exchange(ctx, socket, args)
	for err == nil && resp.Lock != "" && service.Locked(resp.Lock) {
		if !backoff.Sleep(ctx, 20*time.Millisecond) {
			err = errors.New("the service is still stopping")
		}
	}
	return resp, err
}

func exchange(ctx context.Context, socket string, args []string) (resp response, _ error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if errors.Is(err, fs.ErrPermission) {
		return resp, fmt.Errorf("%s: permission denied; run this as root", socket)
	} else if err != nil {
		return resp, fmt.Errorf("failed to access socket path: %s; is nftjail running? Start it with \"systemctl start nftjail\"", socket)
	}
	defer conn.Close()
	deadline, _ := ctx.Deadline()
	_ = conn.SetDeadline(deadline)
	if err = json.NewEncoder(conn).Encode(request{args}); err == nil {
		// fail2ban waits for the end of its own kind of request, but not past the end of the input.
		_ = conn.(*net.UnixConn).CloseWrite()
		err = json.NewDecoder(conn).Decode(&resp)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return resp, errors.New("the service does not answer; see its log")
	} else if err != nil {
		return resp, fmt.Errorf("no answer on %s; if that is fail2ban's, use its own client", socket)
	}
	return resp, nil
}
