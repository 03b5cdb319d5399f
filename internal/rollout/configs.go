package rollout

import (
	"cmp"
	"context"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/rollout/document"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ApplyConfig stores a version of a configuration, and starts its roll-out.
func (s *Service) ApplyConfig(
	ctx context.Context, p access.Principal, req *apiv1.ApplyConfigRequest,
) (*apiv1.Rollout, error) {
	return s.launch(ctx, p, configs, req.GetName(), true, func(e *edit) error {
		kind := req.GetKind()
		if kind == "" && e.item.GetKind() == "" && req.GetPath() != "" {
			kind = string(File)
		}
		if err := e.setKindAndPath(kind, req.GetPath()); err != nil {
			return err
		}
		text, format, err := prepare(e.item, req.GetContent(), req.GetFormat())
		if err != nil {
			return err
		}
		if kinds[Kind(e.item.GetKind())].object {
			if err := checkObject(e.item.GetPath(), text); err != nil {
				return err
			}
		}
		version, err := e.storeText(ctx, text, format)
		if err != nil {
			return err
		}
		to, err := e.assignment(version, placement{req.GetSelector(), req.GetAll(), req.GetAgain(), req.Priority})
		if err != nil {
			return err
		}
		return e.begin(to, req.GetPlan())
	})
}

// setKindAndPath gives a new item its kind and path, which then never change.
func (e *edit) setKindAndPath(kindText, path string) error {
	item := e.item
	kind, err := e.class.parseKind(cmp.Or(kindText, item.GetKind()))
	if err != nil {
		return err
	}
	path = cmp.Or(path, item.GetPath())
	switch {
	case item.GetKind() != "" && (string(kind) != item.GetKind() || path != item.GetPath()):
		return fault.New(fault.Conflict,
			"%s has the kind %s and the path %s, which cannot change; delete it first, or use another name",
			item.GetName(), item.GetKind(), item.GetPath())
	case kind == File:
		_, _, err = commandspec.SplitConfigPath(path)
	default:
		path = cmp.Or(path, item.GetName())
		err = checkName("path", path)
	}
	item.Kind, item.Path = string(kind), path
	return err
}

// prepare checks a text, and returns it as the item's agents get it.
func prepare(item *apiv1.Item, content, formatName string) ([]byte, document.Format, error) {
	format, err := document.ParseFormat(formatName)
	if err != nil {
		return nil, "", err
	}
	kind := kinds[Kind(item.GetKind())]
	if format == "" && kind.object && strings.HasPrefix(strings.TrimLeft(content, "\uFEFF \t\r\n"), "{") {
		format = document.JSON
	}
	if format == "" && !kind.object {
		format = document.FormatOf(item.GetPath())
	}
	format = cmp.Or(format, kind.format)
	if kind.object && format == document.Text {
		return nil, "", fault.Field("format", "a configuration of the kind %s is YAML or JSON", item.GetKind())
	}
	text, err := document.Check(content, format, kind.format != document.Text)
	if err == nil && kind.object && format == document.YAML {
		format = document.JSON
		text, err = document.ToJSON(text)
	}
	return text, format, err
}

// storeText stores a text as a new version, and returns the version. If the newest version or an
// assigned one has the same text, it returns that version instead.
func (e *edit) storeText(ctx context.Context, text []byte, format document.Format) (version string, err error) {
	// The digest is keyed, so that a viewer cannot use it to test guesses of a hidden secret.
	digests := e.Keys.Digests("config "+string(format), text)
	digest := hex.EncodeToString(digests[0])
	number := 1
	for _, known := range []string{e.item.GetCandidate().GetVersion(), e.item.GetAssignment().GetVersion(), ""} {
		if v, err := findVersion(e.item, known); err == nil {
			if slices.ContainsFunc(digests, func(d []byte) bool { return hex.EncodeToString(d) == v.GetDigest() }) {
				return v.GetVersion(), nil
			}
			number, _ = strconv.Atoi(v.GetVersion()) // the last pass of the loop finds the newest version
			number++
		}
	}
	if len(e.item.GetVersions()) >= ItemVersions {
		oldest := slices.IndexFunc(e.item.GetVersions(), func(v *apiv1.ItemVersion) bool {
			return !e.assigned(v) && v.GetVersion() != e.item.GetPrevious().GetVersion()
		})
		if err := e.dropVersion(ctx, e.item.GetVersions()[oldest]); err != nil {
			return "", err
		}
	}
	v := &apiv1.ItemVersion{Version: strconv.Itoa(number), Digest: digest, Size: int64(len(text)), Format: string(format)}
	key := e.bodyKey(v.GetVersion())
	e.tx.Put(key, e.Keys.Encrypt(text, []byte(key+digest)))
	e.addVersion(v)
	return v.GetVersion(), nil
}

func (e *edit) addVersion(v *apiv1.ItemVersion) {
	v.CreatedBy, v.CreatedAt = e.actor, timestamppb.Now()
	e.item.Versions = append(e.item.Versions, v)
	e.log(audit.ItemVersionAdded, map[string]string{"version": v.GetVersion(), "digest": v.GetDigest()})
}

func (e *edit) assigned(v *apiv1.ItemVersion) bool {
	return v.GetVersion() == e.item.GetAssignment().GetVersion() || v.GetVersion() == e.item.GetCandidate().GetVersion()
}

func (e *edit) dropVersion(ctx context.Context, v *apiv1.ItemVersion) error {
	e.item.Versions = slices.DeleteFunc(e.item.Versions, func(other *apiv1.ItemVersion) bool { return other == v })
	if v.GetVersion() == e.item.GetPrevious().GetVersion() {
		e.item.Previous = nil
	}
	e.log(audit.ItemDeleted, map[string]string{"version": v.GetVersion()})
	return e.dropContent(ctx, v)
}

// RollBackConfig undoes the open roll-out, or else starts one of an earlier version.
func (s *Service) RollBackConfig(
	ctx context.Context, p access.Principal, req *apiv1.RollBackConfigRequest,
) (*apiv1.Rollout, error) {
	return s.launch(ctx, p, configs, req.GetName(), false, func(e *edit) error {
		switch {
		case req.GetAgain():
			return e.restoreAgain(req.GetVersion(), req.GetPlan())
		case req.GetVersion() != "":
			return e.assign(req.GetVersion(), placement{}, req.GetPlan())
		case isOpen(e.rollout.GetState()):
			return e.abort(ctx)
		case e.item.GetPrevious() == nil:
			return e.nothingEarlier()
		// The caller may mean the roll-out that has just been rolled back, and not the good one before it.
		case e.rollout.GetState() == rolledBack:
			return fault.New(fault.WrongState,
				"the latest roll-out of %s was rolled back already, so version %s is in force; to undo that one too, name version %s",
				e.item.GetName(), e.item.GetAssignment().GetVersion(), e.item.GetPrevious().GetVersion())
		default:
			return e.begin(e.item.GetPrevious(), req.GetPlan())
		}
	})
}

func (e *edit) nothingEarlier() error {
	return remedy.NoEarlierConfig.Of(fault.New(fault.WrongState, "nothing was in force for %s before", e.item.GetName()))
}

// restoreAgain sends a version once more, by default the one in force. For a file, it also has the failed
// removals repeated. No roll-out would reach those agents, because no version is assigned to them.
func (e *edit) restoreAgain(version string, options *apiv1.RolloutPlan) error {
	if isOpen(e.rollout.GetState()) {
		return e.stillOpen()
	}
	isFile := Kind(e.item.GetKind()) == File
	if isFile {
		e.item.RestoreRepeatedAt = timestamppb.Now()
		e.log(audit.RemovalRepeated, map[string]string{"path": e.item.GetPath()})
	}
	switch version = cmp.Or(version, e.item.GetAssignment().GetVersion()); {
	case version != "":
		return e.assign(version, placement{again: true}, options)
	case isFile:
		return nil
	}
	return e.nothingEarlier()
}

// assign begins the roll-out of an existing version.
func (e *edit) assign(version string, a placement, options *apiv1.RolloutPlan) error {
	v, err := findVersion(e.item, version)
	if err != nil {
		return err
	}
	to, err := e.assignment(v.GetVersion(), a)
	if err != nil {
		return err
	}
	return e.begin(to, options)
}

// DeleteConfig removes a configuration from its agents, and then deletes it.
func (s *Service) DeleteConfig(
	ctx context.Context, p access.Principal, req *apiv1.DeleteConfigRequest,
) (*apiv1.Rollout, error) {
	return s.launch(ctx, p, configs, req.GetName(), false, func(e *edit) error { return e.begin(nil, req.GetPlan()) })
}
