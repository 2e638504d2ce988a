//go:build linux

package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall/nftfw"
)

func (a *app) pauseCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "pause [DURATION]",
		Short: "Stop automatic changes to the kernel",
		Long: `Keep the service and the scanners from changing the kernel, so that you can work
on it by hand. They go on counting. The pause ends after DURATION, at resume,
or with a reboot.`,
		Example: "  nftfw pause 10m",
		Args:    cobra.MaximumNArgs(1),
		RunE: a.withFirewall(func(cmd *cobra.Command, fw *nftfw.Firewall, args []string) error {
			var d cli.Duration
			length := "until resume or a reboot"
			if len(args) > 0 {
				if err := d.Set(args[0]); err != nil {
					return cli.Usagef("%w", err)
				}
				length = "for " + cli.Span(time.Duration(d))
			}
			if err := fw.Pause(cmd.Context(), time.Duration(d)); err != nil {
				return err
			}
			a.printf("Paused %s.\n", length)
			return nil
		}),
	}
}

func (a *app) resumeCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "resume",
		Short:   "End a pause",
		Long:    "Put the installed rules back in the kernel, with the lists as they are now.",
		Example: "  nftfw resume",
		Args:    cobra.NoArgs,
		RunE: a.withFirewall(func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) error {
			a.startProgress("loading the firewall")
			r, err := fw.Resume(cmd.Context())
			if a.report(r); err != nil {
				return err
			}
			a.printf("Resumed.\n")
			return result(a, r)
		}),
	}
}
