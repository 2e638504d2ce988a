//go:build !unix || aix || solaris

package atomicfile

import (
	"errors"
	"os"
)

const openPlainOnly = 0

func tryLock(*os.File) error { return errors.ErrUnsupported }
