# For nfpm, which scripts/package.sh runs in a folder with the files named here.
name: yakgate
description: Gateway that runs signed commands on servers, and its command line
version: ${VERSION}
arch: ${GOARCH}
section: admin
maintainer: The yakgate project
homepage: https://github.com/yakgate/yakgate
license: Apache-2.0
contents:
  - {src: yakgate, dst: /usr/bin/yakgate, file_info: {mode: 0755}}
  # The gateway serves this to the servers that run an install line.
  - {src: yak-agent, dst: /usr/lib/yakgate/yak-agent, file_info: {mode: 0644}}
  - {src: yakgate.service, dst: /usr/lib/systemd/system/yakgate.service, file_info: {mode: 0644}}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/yakgate, file_info: {mode: 0644}}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/yakgate.fish, file_info: {mode: 0644}}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_yakgate, packager: deb, file_info: {mode: 0644}}
  - {src: completion.zsh, dst: /usr/share/zsh/site-functions/_yakgate, packager: rpm, file_info: {mode: 0644}}
  - {src: LICENSE, dst: /usr/share/doc/yakgate/copyright, file_info: {mode: 0644}}
  - {src: alerts.yml, dst: /usr/share/yakgate/alerts.yml, file_info: {mode: 0644}}
  # It may hold the password of Redis.
  - {src: yakgate.yaml, dst: /etc/yakgate/yakgate.yaml, type: config|noreplace, file_info: {mode: 0640, group: yakgate}}
scripts:
  preinstall: adduser.sh
  postinstall: installed.sh
  preremove: removing.sh
