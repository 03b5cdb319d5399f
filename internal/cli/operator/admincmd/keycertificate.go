package admincmd

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func keyCertificate() *cobra.Command {
	var ttl time.Duration
	const short = "Write client.pem and ca.pem to FOLDER, with which Replicante Core acts as this profile's API key"
	cmd := operator.Command("certificate FOLDER", short, func(ctx context.Context, s *operator.Session, args []string) error {
		if err := os.MkdirAll(args[0], 0o700); err != nil {
			return fault.New(fault.Unavailable, "cannot make the folder: %w", err)
		}
		identityPath, caPath := filepath.Join(args[0], "client.pem"), filepath.Join(args[0], "ca.pem")
		var identity []byte
		var issued *apiv1.KeyCertificate
		// The file is opened first, so that no certificate is issued that cannot be saved.
		err := operator.WriteNew(identityPath, func(w io.Writer) (err error) {
			identity, issued, err = s.NewKeyCertificate(ctx, ttl)
			if err != nil {
				return err
			}
			if err := writeCA(caPath, issued.GetCaPem()); err != nil {
				return err
			}
			_, err = w.Write(identity)
			return err
		})
		if err != nil {
			return err
		}
		return s.Say(issued, "%s stands for the key %s until %s, and %s verifies the gateway",
			identityPath, issued.GetKeyId(), operator.Time(issued.GetExpiresAt()), caPath)
	})
	cmd.Flags().Var(config.Positive(&ttl), "ttl", "let it expire after this long (default a year, or with the key)")
	return cmd
}

// writeCA leaves a file that has the same text, and refuses to replace any other.
func writeCA(path, text string) error {
	if existing, err := os.ReadFile(path); err == nil && string(existing) == text {
		return nil
	}
	return operator.WriteNew(path, func(w io.Writer) error {
		_, err := io.WriteString(w, text)
		return err
	})
}
