package docker

import (
	"context"
	"fmt"
	"strings"

	"github.com/containerd/errdefs"
	"github.com/moby/moby/api/pkg/authconfig"
	"github.com/moby/moby/api/types/registry"
	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// image pulls the image if needed, and returns its ID. A dry run pulls nothing, and returns "" for a missing image.
func (d *deployment) image(ctx context.Context) (string, error) {
	found, err := d.api.ImageInspect(ctx, d.args.Image)
	missing := errdefs.IsNotFound(err)
	switch {
	case err != nil && !missing:
		return "", engineError("inspect the image", err)
	case missing && d.args.Pull == "never":
		return "", fault.Field("image", `%s is not on this server, and pull is "never"`, d.args.Image)
	case !missing && d.args.Pull != "always":
		return found.ID, nil
	case d.args.DryRun:
		fmt.Fprintln(d.job.Stdout(), "would pull", d.args.Image)
		return found.ID, nil
	}
	d.job.Step("pull", "pulling "+d.args.Image)
	if err := d.pull(ctx); err != nil {
		return "", engineError("pull "+d.args.Image, err)
	}
	found, err = d.api.ImageInspect(ctx, d.args.Image)
	return found.ID, engineError("inspect the image that was pulled", err)
}

func (d *deployment) pull(ctx context.Context) error {
	var options client.ImagePullOptions
	if login := d.args.Registry; login.Username != "" {
		auth, err := authconfig.Encode(registry.AuthConfig{Username: login.Username, Password: login.Password})
		if err != nil {
			return err
		}
		options.RegistryAuth = auth
	}
	stream, err := d.api.ImagePull(ctx, d.args.Image, options)
	if err != nil {
		return err
	}
	defer stream.Close()
	// An engine reports progress many times a second. Print one line for each tenth of a layer.
	shown := map[string]string{}
	for m, err := range stream.JSONMessages(ctx) {
		if err != nil {
			return err
		}
		if m.Error != nil {
			return m.Error
		}
		line := strings.TrimSpace(m.ID + " " + m.Status)
		if p := m.Progress; p != nil && p.Total > 0 {
			line += fmt.Sprintf(" %d%%", p.Current*10/p.Total*10)
		}
		if line != shown[m.ID] {
			shown[m.ID] = line
			fmt.Fprintln(d.job.Stdout(), line)
		}
	}
	return ctx.Err()
}
