//go:build linux

package install

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/regular"
)

const flushRuleset = "flush ruleset\n"

// Backup saves the kernel's whole ruleset, other programs' tables too, as
// nftables.backup in the state directory. It replaces an earlier backup.
func (in *Installer) Backup(ctx context.Context) error {
	listing, err := in.nft.list(ctx, "ruleset")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(in.dir, 0o755); err != nil {
		return err
	}
	return atomicfile.Write(in.path(backupFile), append([]byte(flushRuleset), listing...), 0o600)
}

// Restore replaces the kernel's whole ruleset, and [Options.Conf], with the
// backup. Without one the error is [fs.ErrNotExist]. A trial ends as if rolled
// back. The next load or repair replaces the restored tables again.
func (in *Installer) Restore(ctx context.Context) error {
	saved, err := regular.ReadFile(in.path(backupFile), regular.MaxRuleset)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; save a backup first", err)
	} else if err != nil {
		return err
	}
	st, err := in.readState()
	if err != nil {
		return err
	}
	script := fileText("", []byte(flushRuleset)) // not every backup has its own
	script.append(withoutFlush(fileText(in.path(backupFile), saved)))
	conf, err := in.stageConfText([]byte(shebang), script.data)
	if err != nil {
		return err
	}
	defer conf.Discard()
	if err := in.nft.load(ctx, script); err != nil {
		return err
	}
	if st.trial != nil {
		err = in.endTrial(st)
	}
	return errors.Join(err, conf.publish())
}

// RemoveBackup removes the backup, if there is one.
func (in *Installer) RemoveBackup() error { return remove(in.path(backupFile)) }
