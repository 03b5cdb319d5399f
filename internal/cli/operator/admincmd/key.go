package admincmd

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// Key returns `yakgate key`.
func Key() *cobra.Command {
	return cli.Group("key", "Make and revoke API keys, and make a key that signs orders", createKey(), listKeys(), revokeKey(), keyCertificate(), orderKey())
}

func createKey() *cobra.Command {
	var (
		req       apiv1.CreateKeyRequest
		role, out string
		ttl       time.Duration
	)
	cmd := operator.Command("create NAME", "Make an API key and print it; only a repeat with the same --key shows it again", func(ctx context.Context, s *operator.Session, args []string) error {
		req.Name = args[0]
		if role == "" && !req.GetOwner() {
			return cli.Usage("say what the key may do, with --role viewer, enqueuer, operator or admin")
		}
		req.Role = apiv1.Role(apiv1.Role_value["ROLE_"+strings.ToUpper(role)])
		for i, typed := range req.GetCommandTypes() {
			req.CommandTypes[i] = operator.CommandType(typed)
		}
		if ttl > 0 {
			req.Ttl = durationpb.New(ttl)
		}
		if out != "" {
			return createProfile(ctx, s, &req, out)
		}
		created, err := makeKey(ctx, s, &req)
		if err != nil {
			return err
		}
		return s.Say(created, "%s", created.GetSecret())
	})
	flags := cmd.Flags()
	flags.Var(config.Choice(&role, "viewer", "enqueuer", "operator", "admin"), "role", "the key's `ROLE`: viewer, enqueuer, operator or admin; each includes the ones before it")
	flags.Var(config.List(&req.CommandTypes), "command", "limit it to commands of this `TYPE`")
	flags.VarP(config.Selector(&req.Selector), "selector", "l", "limit it to the agents that match this `SELECTOR`")
	flags.BoolVar(&req.OwnOutputOnly, "own-output-only", false,
		"show it the states of all jobs, but the args and output of only its own")
	flags.Var(config.Positive(&ttl), "ttl", "let it expire after this long")
	flags.BoolVar(&req.Owner, "owner", false, "make an owner key, which acts in every tenant and on the installation")
	flags.Var(config.NotEmpty(&out), "out", "write a profile with the key to this new `FILE`, and do not print the key")
	operator.DeclareKey(cmd, &req.IdempotencyKey)
	return cmd
}

// makeKey makes an API key. An older gateway ignores own_output_only, so makeKey revokes a key that lacks it.
func makeKey(ctx context.Context, s *operator.Session, req *apiv1.CreateKeyRequest) (*apiv1.CreateKeyResponse, error) {
	created, err := s.Access.CreateKey(ctx, req)
	if err != nil || !req.GetOwnOutputOnly() || created.GetKey().GetOwnOutputOnly() {
		return created, err
	}
	_, err = s.Access.RevokeKey(ctx, &apiv1.RevokeKeyRequest{Id: created.GetKey().GetId()})
	unsupported := fault.New(fault.UnsupportedVersion, "the gateway does not know --own-output-only; upgrade it")
	return nil, errors.Join(unsupported, err)
}

// createProfile makes an API key and saves it in a new profile. It opens the file first, so that it does not make a
// key that it cannot save.
func createProfile(ctx context.Context, s *operator.Session, req *apiv1.CreateKeyRequest, path string) error {
	profile, err := s.Profile()
	if err != nil {
		return err
	}
	var created *apiv1.CreateKeyResponse
	err = operator.WriteNew(path, func(w io.Writer) (err error) {
		created, err = makeKey(ctx, s, req)
		if err != nil {
			return err
		}
		profile.APIKey = created.GetSecret()
		return cli.WriteJSON(w, profile)
	})
	if err != nil {
		return err
	}
	created.Secret = ""
	return s.Say(created, "key %s is in the profile %s", created.GetKey().GetId(), path)
}

func roleOf(key *apiv1.Key) string {
	return cmp.Or(operator.If(key.GetOwner(), "owner"), operator.Word(key.GetRole()))
}

// outputOf says whose args and output a key sees.
func outputOf(key *apiv1.Key) string {
	return cmp.Or(operator.If(key.GetOwnOutputOnly(), "own"), "all")
}

func listKeys() *cobra.Command {
	return operator.Command("list", "List API keys", func(ctx context.Context, s *operator.Session, _ []string) error {
		keys := client.All(ctx, s.Access.ListKeys, &apiv1.ListKeysRequest{}, (*apiv1.ListKeysResponse).GetKeys)
		headings := []string{"ID", "NAME", "ROLE", "STATE", "EXPIRES", "COMMANDS", "SELECTOR", "OUTPUT"}
		return operator.List(s, "keys", keys, headings, func(k *apiv1.Key) []string {
			return []string{
				k.GetId(), k.GetName(), roleOf(k), operator.Word(k.GetState()),
				operator.Relative(k.GetExpiresAt()), strings.Join(k.GetCommandTypes(), ","), k.GetSelector(), outputOf(k),
			}
		})
	})
}

func orderKey() *cobra.Command {
	return operator.Offline("order FILE", "Make a key that signs orders, unless FILE holds one, and print its public half", func(_ context.Context, s *operator.Session, args []string) error {
		path := args[0]
		key, err := client.LoadOrderKey(path)
		if errors.Is(err, fs.ErrNotExist) {
			key, err = newOrderKey(path)
			if err == nil {
				s.Note("wrote the private key to %s; sign with `yakgate run --sign-key`, and give the public half to `yak-agent run --order-key`", path)
			}
		}
		if err != nil {
			return err
		}
		public := base64.StdEncoding.EncodeToString(signing.PublicKey(key))
		if s.JSON {
			return cli.WriteJSON(s.Out, map[string]string{"public_key": public})
		}
		_, err = fmt.Fprintln(s.Out, public)
		return err
	})
}

func newOrderKey(path string) (ed25519.PrivateKey, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return key, operator.WriteNew(path, func(w io.Writer) error { return pem.Encode(w, &pem.Block{Type: "PRIVATE KEY", Bytes: der}) })
}

// WhoAmI returns `yakgate whoami`.
func WhoAmI() *cobra.Command {
	return operator.Command("whoami", "Show which gateway, tenant and key the other commands would use", func(ctx context.Context, s *operator.Session, _ []string) error {
		profile, err := s.Profile()
		if err != nil {
			return err
		}
		me, err := s.Access.WhoAmI(ctx, &apiv1.WhoAmIRequest{})
		if err != nil {
			return err
		}
		return s.Show(me, func(t term.Table) {
			key := me.GetKey()
			t.Field("gateway", profile.Address)
			t.Field("tenant", fmt.Sprintf("%s (%s)", me.GetTenant().GetName(), me.GetTenant().GetId()))
			t.Field("key", fmt.Sprintf("%s (%s)", key.GetName(), key.GetId()))
			t.Field("role", roleOf(key))
			t.Field("commands", strings.Join(key.GetCommandTypes(), ","))
			t.Field("selector", key.GetSelector())
			t.Field("output", outputOf(key))
			t.Field("expires", operator.Time(key.GetExpiresAt()))
		})
	})
}
