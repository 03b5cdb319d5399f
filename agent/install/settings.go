package install

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/deploy"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/yamltext"
)

const (
	defaultStateDir  = "/var/lib/yak-agent"
	defaultTokenFile = "/etc/yak-agent/token" //nolint:gosec // a path, not a credential
)

// settings is the agent's settings file as it was before the installation, or else the package's.
type settings struct {
	// path has its links resolved, so that writing it keeps an operator's link.
	path     string
	existed  bool
	original string
	// values has the items of a list joined by commas. A key with no value has an empty one.
	values map[string]string
}

// setting is a key that the file should have.
type setting struct {
	key, value string
	// asked says that the value is the user's, and no default. list says that it has items, joined by commas.
	asked, list bool
}

func readSettings(path string) (*settings, error) {
	s := &settings{path: path, original: deploy.AgentSettings}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		s.path = target
	}
	text, err := textfile.Read(s.path, textfile.SettingsFileBytes)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if err == nil {
		s.existed = true
		s.original = string(text)
	}
	s.values, err = parseSettings(s.original)
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "%s: %w; correct the file, and run the line again", path, err)
	}
	return s, nil
}

func parseSettings(text string) (map[string]string, error) {
	documents, err := yamltext.Parse([]byte(text))
	values := map[string]string{}
	if err != nil || len(documents) == 0 || documents[0].Content[0].ShortTag() == "!!null" && len(documents) == 1 {
		return values, err
	}
	root := documents[0].Content[0]
	if len(documents) > 1 || root.Kind != yaml.MappingNode {
		return nil, errors.New("it must be one mapping of settings")
	}
	for n := 0; n < len(root.Content); n += 2 {
		nodes := []*yaml.Node{yamltext.Resolve(root.Content[n+1])}
		if nodes[0].Kind == yaml.SequenceNode {
			nodes = nodes[0].Content
		}
		var items []string
		for _, node := range nodes {
			if node = yamltext.Resolve(node); node.ShortTag() != "!!null" {
				items = append(items, strings.TrimSpace(node.Value))
			}
		}
		// The agent reads a key in any letter case, and with underscores for dashes.
		key := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(root.Content[n].Value)), "_", "-")
		values[key] = strings.Join(items, ",")
	}
	return values, nil
}

func (s *settings) text(key string) string { return s.values[key] }
func (s *settings) stateDir() string       { return cmp.Or(s.text("state-dir"), defaultStateDir) }
func (s *settings) tokenFile() string      { return cmp.Or(s.text("token-file"), defaultTokenFile) }

// with returns the file's text with a line for each wanted setting that it lacks. It also returns the keys that the
// user asked for, and that the file has with another value.
func (s *settings) with(wanted []setting) (text string, kept []string, _ error) {
	var added []setting
	var lines strings.Builder
	for _, w := range wanted {
		switch present, has := s.values[w.key]; {
		case w.value == "":
		case !has:
			added = append(added, w)
			fmt.Fprintf(&lines, "%s: %s\n", w.key, w.yaml())
		case w.asked && present != w.value:
			kept = append(kept, w.key)
		}
	}
	if len(added) == 0 {
		return s.original, kept, nil
	}
	text = strings.TrimSuffix(s.original, "\n") + "\n\n" + lines.String()
	// Lines cannot be added to every YAML text, such as one in braces.
	values, err := parseSettings(text)
	for _, w := range added {
		if err != nil || values[w.key] != w.value {
			return "", nil, fault.New(fault.InvalidArgs, "cannot add the setting %s to %s; add it there yourself", w.key, s.path)
		}
	}
	return text, kept, nil
}

// yaml quotes the value. YAML's double quotes have all of Go's escapes.
func (w setting) yaml() string {
	if !w.list {
		return strconv.Quote(w.value)
	}
	items := strings.Split(w.value, ",")
	for n, item := range items {
		items[n] = strconv.Quote(item)
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// restore takes back the lines that were added.
func (s *settings) restore() error {
	if now, err := textfile.Read(s.path, textfile.SettingsFileBytes); err != nil || string(now) == s.original {
		return err
	}
	return undo.Write(s.path, 0o600, []byte(s.original))
}
