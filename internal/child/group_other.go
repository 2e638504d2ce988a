//go:build !unix

package child

import "os/exec"

func cancelWithChildren(*exec.Cmd) {}
