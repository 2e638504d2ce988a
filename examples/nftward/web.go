package main

import (
	"fmt"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/ipdb/admin/page"
)

func (g *globals) webCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "web",
		Short: "show the page in a browser",
		Long: `Serve the page on loopback until it is interrupted, and print its URL. The URL signs in
one browser, once. From another machine, reach the port with ssh -L.`,
		Example: "  nftward web\n  ssh -t -L 8642:127.0.0.1:8642 HOST sudo nftward web --read-only",
		Args:    cobra.NoArgs,
	}
	port := cmd.Flags().Uint16("port", 8642, "listen on this `PORT` of 127.0.0.1; 0 takes a free one")
	readOnly := cmd.Flags().Bool("read-only", false, "remove the buttons, and refuse changes")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		opts := g.options()
		opts.User += ", on the page"
		h, err := g.withNetworks(cmd, opts)
		if err != nil {
			return err
		}
		listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", *port))
		if err != nil {
			return fmt.Errorf("%w; give another --port", err)
		}
		defer listener.Close()
		site, err := page.New(h, listener, page.Options{ReadOnly: *readOnly, OnSignIn: func() {
			fmt.Fprintln(cmd.ErrOrStderr(), "A browser has signed in. If it was not yours, stop this now.")
		}})
		if err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		if g.json {
			err = cli.JSONLine(cmd.OutOrStdout(), map[string]string{"url": site.URL()})
		} else {
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Open this once, in one browser:\n\n  %s\n\nPress Ctrl-C to stop.\n", site.URL())
		}
		if err != nil {
			return err
		}
		return site.Run(ctx)
	}
	return cmd
}
