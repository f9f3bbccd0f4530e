#!/usr/bin/env bash
# Builds cloaf/assets/three.min.js: the parts of three.js that the viewer names, under its licence. Needs npm.
set -euo pipefail
assets="$(cd "$(dirname "$0")/../cloaf/assets" && pwd)"
work="$(mktemp -d)"
trap 'rm -r "$work"' EXIT
cd "$work"
npm install --silent --prefix . three@0.187.0 esbuild@0.28.2
names="$(grep -ohE 'THREE\.\w+' "$assets"/viewer*.js | cut -d. -f2 | sort -u | grep -v OrbitControls | paste -sd,)"
echo "export {$names} from 'three'; export {OrbitControls} from 'three/addons/controls/OrbitControls.js';" > entry.js
npx esbuild entry.js --bundle --minify --global-name=THREE --legal-comments=none \
    --banner:js="/* three.js 0.187.0. $(cat node_modules/three/LICENSE) */" --outfile="$assets/three.min.js"
