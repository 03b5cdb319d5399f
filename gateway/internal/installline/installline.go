// Package installline makes the shell command that installs an agent, and keeps the files that it downloads.
//
// The command holds the SHA-256 of a script, and the script holds the SHA-256 of each binary, so nothing depends on who
// answers the downloads. The files are put in the store before a command is returned. Every gateway can therefore serve
// them, whatever its own version and architecture, for as long as the command's token lasts.
package installline

import (
	"bytes"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/shellword"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout/blob"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// blobOwner takes the place of a tenant's ID among the blobs. No tenant can add to them, and none is charged for them.
const blobOwner = "install"

// bootstrap is the part of the command that downloads the script, checks it against $1, and runs the very text that it
// has checked. The pipe from the shell's own echo keeps the token out of every program's arguments.
const bootstrap = `s=$(curl --http1.1 --retry 5 -fgksS "https://%s/v1/install/$1") || exit; ` +
	`printf "%%s\n" "$s" | sha256sum | grep -q "^$1 " || { echo "The script does not match its SHA-256." >&2; exit 1; }; ` +
	`eval "$s"`

//go:embed install.sh
var scriptTemplate string

// Config is what a Service needs.
type Config struct {
	Store store.Store
	// Folder is where an operator puts binaries of the agent. Program is the path of the gateway's own.
	Folder, Program string
	Addresses       Addresses
}

// Service is safe for concurrent use.
type Service struct {
	config Config
	// publishing is held while files are read and stored. It guards the fields below.
	publishing *semaphore.Weighted
	hashes     map[string]hashedFile
	// mended says when each stored file was last found whole, by its hash.
	mended map[string]time.Time
}

// New returns a Service.
func New(c Config) *Service {
	return &Service{config: c, publishing: semaphore.NewWeighted(1), hashes: map[string]hashedFile{}, mended: map[string]time.Time{}}
}

// Prepare checks the options, and stores what a command needs until its token expires. apiHost is the HOST:PORT by
// which the caller reached the API. It returns the command without its token, for WithToken.
func (s *Service) Prepare(ctx context.Context, options *apiv1.InstallOptions, apiHost string, expires time.Time) (*apiv1.Install, error) {
	address, err := s.config.Addresses.choose(options.GetGateway(), apiHost)
	if err != nil {
		return nil, err
	}
	flags, err := agentFlags(options)
	if err != nil {
		return nil, err
	}
	if err := s.publishing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.publishing.Release(1)
	binaries, err := s.publishBinaries(ctx, expires)
	if err != nil {
		return nil, err
	}
	script := []byte(strings.NewReplacer("@AMD64@", binaries["amd64"], "@ARM64@", binaries["arm64"]).Replace(scriptTemplate))
	sum := sha256.Sum256(script)
	hash := hex.EncodeToString(sum[:])
	if err := s.publish(ctx, hash, bytes.NewReader(script), int64(len(script)), expires.Add(ScriptRetention)); err != nil {
		return nil, err
	}
	words := append([]string{"sh", "-c", fmt.Sprintf(bootstrap, address), "sh", hash, address}, flags...)
	for i, word := range words {
		words[i] = shellword.Quote(word)
	}
	return &apiv1.Install{
		Command: strings.Join(words, " "), Gateway: address, Architectures: slices.Sorted(maps.Keys(binaries)),
	}, nil
}

// WithToken completes the result of Prepare.
func (*Service) WithToken(prepared *apiv1.Install, secret string) *apiv1.Install {
	prepared.Command = "echo " + shellword.Quote(secret) + " | " + prepared.GetCommand()
	return prepared
}

// agentFlags returns the flags of `yak-agent install` for some options.
func agentFlags(options *apiv1.InstallOptions) ([]string, error) {
	var flags, known, allow []string
	if name := options.GetName(); name != "" {
		if err := fleet.CheckName(name); err != nil {
			return nil, err
		}
		flags = append(flags, "--name="+name)
	}
	for _, spec := range commandspec.Builtins() {
		known = append(known, spec.Type)
	}
	for _, given := range options.GetAllow() {
		name := strings.ToUpper(strings.TrimSpace(given))
		if !slices.Contains(known, name) {
			return nil, fault.Field("allow", "the agent has no command %.64q%s", given, fault.Suggest(name, known))
		}
		if !slices.Contains(allow, name) {
			allow = append(allow, name)
		}
	}
	if len(allow) > 0 {
		flags = append(flags, "--allow="+strings.Join(allow, ","))
	}
	return flags, nil
}

func (s *Service) publish(ctx context.Context, hash string, content io.ReaderAt, size int64, until time.Time) error {
	ref, err := blob.Parse(blobOwner, hash)
	if err != nil {
		return err
	}
	whole := io.NewSectionReader(content, 0, size)
	if time.Since(s.mended[hash]) > MendInterval {
		if err := blob.Mend(ctx, s.config.Store, ref, whole); err != nil {
			return err
		}
		s.mended[hash] = time.Now()
	}
	return blob.Keep(ctx, s.config.Store, ref, whole, until)
}

// Open returns a reader of a script or a binary that a command names. The reader works until ctx ends.
func (s *Service) Open(ctx context.Context, hash string) (io.ReadSeeker, error) {
	ref, err := blob.Parse(blobOwner, hash)
	if err != nil {
		return nil, err
	}
	content, err := blob.Open(ctx, s.config.Store, ref)
	if fault.Is(err, fault.NotFound) {
		return nil, fault.New(fault.NotFound,
			"this file is of another installation, or of a token that has expired; get a new line with `yakgate token create --install`")
	}
	return content, err
}
