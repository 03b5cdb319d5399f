package console

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/gateway/internal/console/argsform"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Running a command takes two steps. The preview encrypts the form, together with an idempotency
// key and a digest of the targets. The confirmation sends that back. So what runs is what was
// shown, secrets stay out of the page, and confirming twice makes one job.

// previewNames is how many targets a preview names.
const previewNames = 200

type runView struct {
	basePage
	Commands []*agentv1.CommandSpec
	Command  *agentv1.CommandSpec
	Fields   []argsform.Field
}

type previewView struct {
	basePage
	Command *agentv1.CommandSpec
	// Args is the command's args as JSON, with secrets redacted.
	Args string
	// Targets lists the first targets, beginning with the disconnected ones.
	Targets []*apiv1.PreviewTarget
	// More counts the targets that are not listed.
	Total, Disconnected, More int
	// Plan is nil for a single job.
	Plan *apiv1.BatchPlan
	// EncryptedForm is the form that the confirmation sends back.
	EncryptedForm string

	job    *apiv1.EnqueueJobRequest
	batch  *apiv1.CreateBatchRequest
	digest string
}

// target is the choice of servers that the forms for runs and queries share.
type target struct {
	agent, selector string
	all             bool
}

func (v *request) target() (target, error) {
	switch v.text("target") {
	case "all":
		return target{all: true}, nil
	case "selector":
		if v.text("selector") == "" {
			return target{}, fault.Field("selector", "is empty; type one such as env=prod, or choose every agent")
		}
		return target{selector: v.text("selector")}, nil
	}
	if v.text("to") == "" {
		return target{}, fault.Field("agent", "is empty; type its name or its ID")
	}
	return target{agent: v.text("to")}, nil
}

func runPage(v *request) (view, error) {
	page, err := v.runForm()
	if page == nil {
		return nil, err
	}
	for _, f := range page.Fields {
		if f.Secret && v.r.Method != http.MethodPost { // A link must not set a secret, which no page shows.
			v.form.Del(f.Name)
		}
	}
	return withError(page, err)
}

// runForm builds the form for the chosen command. If it returns both a form and an error, the
// error should be shown on the form.
func (v *request) runForm() (*runView, error) {
	if err := v.may("JobService/EnqueueJob"); err != nil {
		return nil, err
	}
	list, err := v.fleet.ListCommands(v.ctx, &apiv1.ListCommandsRequest{PageSize: paging.PageSize})
	if err != nil {
		return nil, err
	}
	page := &runView{basePage: v.basePage("run", "Run a command"), Commands: list.GetCommands()}
	wanted := cmp.Or(strings.ToUpper(v.text("type")), commandspec.Ping)
	known := page.Commands
	if t, _ := v.target(); t.agent != "" {
		list, err = v.fleet.ListCommands(v.ctx, &apiv1.ListCommandsRequest{Name: t.agent, PageSize: paging.PageSize})
		if err == nil {
			page.Commands = list.GetCommands()
			known = append(known, list.GetCommands()...)
		}
	}
	if allowed := v.who.GetKey().GetCommandTypes(); len(allowed) > 0 {
		page.Commands = slices.DeleteFunc(slices.Clone(page.Commands), func(c *agentv1.CommandSpec) bool {
			return !slices.Contains(allowed, c.GetType())
		})
	}
	if i := slices.IndexFunc(known, func(c *agentv1.CommandSpec) bool { return c.GetType() == wanted }); i >= 0 {
		page.Command = known[i]
		page.Fields = argsform.Fields(known[i].GetSchemaJson())
	} else if err == nil {
		err = fault.Field("type",
			"%.64q is not a built-in command, nor one of that agent's own; choose one from the list", wanted)
	}
	return page, err
}

// preview turns the form into a request, and finds its targets. If that fails, preview returns
// the page or the error to show instead.
func (v *request) preview() (*previewView, view, error) {
	form, err := v.runForm()
	if form == nil {
		return nil, nil, err
	}
	page := &previewView{basePage: v.basePage("preview", "Confirm"), Command: form.Command}
	if err == nil {
		err = page.fill(v, form.Fields)
	}
	if err != nil {
		instead, err := withError(form, err)
		return nil, instead, err
	}
	return page, nil, nil
}

func (p *previewView) fill(v *request, fields []argsform.Field) error {
	t, err := v.target()
	if err != nil {
		return err
	}
	spec := commandspec.FromProto(p.Command)
	args, err := argsform.Args(fields, v.form)
	if err != nil {
		return err
	}
	if err := spec.Check(args); err != nil {
		return err
	}
	public, _, err := spec.Redact(args)
	if err != nil {
		return err
	}
	p.Args = string(public)
	var timeout, expires, soak int32
	for name, seconds := range map[string]*int32{"timeout": &timeout, "expires": &expires, "soak": &soak} {
		*seconds, err = v.number(name)
		if err != nil {
			return err
		}
	}

	if t.agent != "" {
		a, err := v.fleet.GetAgent(v.ctx, &apiv1.GetAgentRequest{Name: t.agent})
		if err != nil {
			return err
		}
		p.job = &apiv1.EnqueueJobRequest{
			ServerId: a.GetServerId(), Type: spec.Type, ArgsJson: string(args),
			TimeoutSec: timeout, ExpiresSec: expires, Lane: v.text("lane"),
		}
		p.setTargets([]*apiv1.PreviewTarget{
			{ServerId: a.GetServerId(), Name: a.GetName(), State: a.GetState(), Connected: a.GetConnected()},
		})
		return nil
	}
	p.batch = &apiv1.CreateBatchRequest{
		Selector: t.selector, All: t.all, Type: spec.Type, ArgsJson: string(args),
		TimeoutSec: timeout, ExpiresSec: expires, Lane: v.text("lane"),
		Canary: v.text("canary"), MaxParallel: v.text("max_parallel"), MaxFailures: v.text("max_failures"), SoakSec: soak,
	}
	preview, err := v.batches.PreviewBatch(v.ctx, &apiv1.PreviewBatchRequest{Batch: p.batch})
	p.Plan = preview.GetPlan()
	p.setTargets(preview.GetTargets())
	return err
}

func (p *previewView) setTargets(targets []*apiv1.PreviewTarget) {
	ids := slices.Sorted(slices.Values(serversOf(targets)))
	digest := sha256.Sum256([]byte(strings.Join(ids, ",")))
	p.digest = hex.EncodeToString(digest[:])
	var disconnected, connected []*apiv1.PreviewTarget
	for _, t := range targets {
		if t.GetConnected() {
			connected = append(connected, t)
		} else {
			disconnected = append(disconnected, t)
		}
	}
	p.Total = len(targets)
	p.Disconnected = len(disconnected)
	p.More = max(len(targets)-previewNames, 0)
	p.Targets = slices.Concat(disconnected, connected)[:p.Total-p.More]
}

func (p *previewView) encryptForm(v *request, key string) *previewView {
	v.form.Set("key", key)
	v.form.Set("targets", p.digest)
	p.EncryptedForm = v.sessions.Encrypt(v.session, []byte(v.form.Encode()))
	return p
}

func (v *request) decryptForm() error {
	text, err := v.sessions.Decrypt(v.session, v.form.Get("sealed"))
	if err == nil {
		v.form, err = url.ParseQuery(string(text))
	}
	return err
}

func previewRun(v *request) (view, error) {
	page, instead, err := v.preview()
	if page == nil {
		return instead, err
	}
	return page.encryptForm(v, "console-"+rand.Text()), nil
}

func editRun(v *request) (view, error) {
	if err := v.decryptForm(); err != nil {
		return nil, err
	}
	return runPage(v)
}

func confirmRun(v *request) (view, error) {
	if err := v.may("JobService/EnqueueJob"); err != nil {
		return nil, err
	}
	if err := v.decryptForm(); err != nil {
		return nil, err
	}
	page, instead, err := v.preview()
	if page == nil {
		return instead, err
	}
	var made interface{ GetId() string }
	key := v.form.Get("key")
	section := "jobs"
	switch {
	case page.digest != v.form.Get("targets"):
		err = fault.New(fault.Conflict,
			"the targets have changed since the preview, so this click started nothing; look them over and confirm again")
	case page.job != nil:
		page.job.IdempotencyKey = key
		made, err = v.jobs.EnqueueJob(v.ctx, page.job)
	default:
		section = "batches"
		page.batch.IdempotencyKey = key
		made, err = v.batches.CreateBatch(v.ctx, page.batch)
	}
	if err != nil { // Keep the idempotency key, because the job may have been stored after all.
		return withError(page.encryptForm(v, key), err)
	}
	return v.goTo(nil, section, made.GetId())
}
