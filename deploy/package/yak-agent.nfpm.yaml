# For nfpm, which scripts/package.sh runs in a folder with the files named here.
name: yak-agent
description: Agent that runs a yakgate gateway's signed commands on this server
version: ${VERSION}
arch: ${GOARCH}
section: admin
maintainer: The yakgate project
homepage: https://github.com/yakgate/yakgate
license: Apache-2.0
contents:
  - {src: yak-agent, dst: /usr/bin/yak-agent, file_info: {mode: 0755}}
  - {src: yak-agent.service, dst: /usr/lib/systemd/system/yak-agent.service, file_info: {mode: 0644}}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/yak-agent, file_info: {mode: 0644}}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/yak-agent.fish, file_info: {mode: 0644}}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_yak-agent, packager: deb, file_info: {mode: 0644}}
  - {src: completion.zsh, dst: /usr/share/zsh/site-functions/_yak-agent, packager: rpm, file_info: {mode: 0644}}
  - {src: LICENSE, dst: /usr/share/doc/yak-agent/copyright, file_info: {mode: 0644}}
  - {src: agent.yaml, dst: /etc/yak-agent/agent.yaml, type: config|noreplace, file_info: {mode: 0600}}
  - {dst: /etc/yak-agent/scripts, type: dir, file_info: {mode: 0755}}
scripts:
  postinstall: installed.sh
  preremove: removing.sh
overrides:
  deb:
    scripts:
      preinstall: adopt-settings.sh
      postremove: adopt-settings.sh
