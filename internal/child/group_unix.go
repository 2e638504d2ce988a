//go:build unix

package child

import (
	"os/exec"
	"syscall"
)

// cancelWithChildren makes a timeout also end what a script has started.
func cancelWithChildren(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}
