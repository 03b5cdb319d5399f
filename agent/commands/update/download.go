package update

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// fetch downloads the binary to its staged path, and verifies its hash. It continues a partial download, and
// retries after each interruption until ctx ends.
func (u *Updater) fetch(ctx context.Context, agent command.Agent, hash string) error {
	dir, stale := filepath.Split(u.staged(""))
	entries, _ := os.ReadDir(dir) // opening the file says what is wrong with the folder
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), stale) && entry.Name() != stale+hash {
			_ = os.Remove(filepath.Join(dir, entry.Name())) // a leftover download only wastes space
		}
	}
	path := u.staged(hash)
	for {
		err := resumeDownload(ctx, agent, path, hash)
		if err == nil {
			break
		}
		if !fault.IsRetryable(err) {
			return err
		}
		if backoff.Sleep(ctx, fault.From(err).RetryAfter()+rand.N(time.Second)) != nil {
			return fmt.Errorf("the download did not finish: %s", err.Error())
		}
	}
	got, err := hashOf(path)
	if err != nil {
		return err
	}
	if got != hash {
		mismatch := fault.New(fault.InvalidSignature,
			"the download has the hash %s, which is not the one ordered, and was dropped", got)
		return errors.Join(mismatch, os.Remove(path))
	}
	info, err := os.Stat(runningBinary)
	if err != nil {
		return err
	}
	return os.Chmod(path, info.Mode().Perm())
}

func resumeDownload(ctx context.Context, agent command.Agent, path, hash string) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return fault.New(fault.ExecutionFailed,
			"%w; to update itself, the agent must be able to write to its binary's folder", err)
	}
	defer file.Close()
	offset, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	rest, err := agent.Download(ctx, hash, offset)
	if err != nil {
		return err
	}
	defer rest.Close()
	if _, err := io.Copy(file, io.LimitReader(rest, wirelimit.PackageBytes-offset)); err != nil {
		return err
	}
	return file.Sync()
}

func hashOf(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return hex.EncodeToString(hash.Sum(nil)), err
}
