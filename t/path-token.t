#!/usr/bin/env perl

# A token in the path is removed before a location is chosen.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END', 'other.yaml' => <<'END', 'elsewhere/file' => 'aliased');
default: { algorithm: cdn77, type: PATH, secret: right-secret }
exceptions:
  - { path: /public/, algorithm: allow }
  - { path: /after, algorithm: alibaba, type: b, secret: right-secret }
END
default: { algorithm: cloudflare, secret: right-secret }
END
$t->serve(map {"/$_/file"} qw(v v/nested denied internal public after after/denied after/internal watch other moved));
$t->serve('/v/index.html', '/v/page.css', '/v/a.regex');
my $locations = <<'END';
    types { text/css css; }
    location /alias/ { alias %%DIR%%/elsewhere/; }
    location ~ ^/captured/(.*)$ { alias %%DIR%%/elsewhere/$1; }
    location /v/ { location /v/nested/ { add_header X-Location nested; } }
    location ~ ^/v/.*\.regex$ { add_header X-Location regex; }
    location /denied/ { deny all; }
    location /internal/ { internal; }
    location /after/denied/ { deny all; }
    location /after/internal/ { internal; }
    location /old/ { rewrite ^/old(/.*) /moved$1 last; }
    location /https/ { return 301 https://$host$request_uri; }
    location /watch/ { signed_urls monitor; }
    location /other/ { signed_urls_config other.yaml; }
    location /off/ { signed_urls off; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
END
my $slashes = <<'END';
    server_name 127.0.0.1;
    signed_urls_config policy.yaml;
    signed_urls monitor;
    location / { return 200 $uri; }
    location /v/denied/ { deny all; }
    location /v/internal/ { internal; }
END
$t->start(<<"END");
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; $locations }
server {
    listen 127.0.0.1:%%PORT_inner%%;
    location / { signed_urls_config policy.yaml; if (\$uri ~ ,) { return 418; } $locations }
}
server {
    listen 127.0.0.1:%%PORT_blind%%;
    location /v/ { signed_urls_config policy.yaml; }
    location /after/ { signed_urls_config policy.yaml; }
    location /denied/ { deny all; }
}
server { listen 127.0.0.1:%%PORT_merged%%; }
server { listen 127.0.0.1:%%PORT_merged%%; merge_slashes off; $slashes }
server { listen 127.0.0.1:%%PORT_unmerged%%; merge_slashes off; }
server { listen 127.0.0.1:%%PORT_unmerged%%; $slashes }
server {
    listen 127.0.0.1:%%PORT_bare%%;
    signed_urls_config policy.yaml;
    set \$runs "\${runs}x";
    uninitialized_variable_warn off;
    rewrite ^/old(/.*) /moved\$1;
    add_header X-Runs \$runs;
}
END

for my $port ('', 'inner') {
    my $get = sub { $t->request(cdn77_path(path => @_), port => $port) };
    my $on  = $port ? 'policy on a location' : 'policy on the server';
    is $get->($_->[0])->{body}, $_->[1], "$on: $_->[0]"
        for ['/v/file', '/v/file'], ['/alias/file', 'aliased'], ['/captured/file', 'aliased'], ['/v/', '/v/index.html'], ['/old/file', '/moved/file'];
    is $get->('/v/nested/file')->{'x-location'}, 'nested',   "$on: a nested location";
    is $get->('/v/a.regex')->{'x-location'},     'regex',    "$on: a regex location";
    is $get->('/v/page.css')->{'content-type'},  'text/css', "$on: the type";
    is $get->('/denied/file')->{code},           403,        "$on: deny all";
    is $get->('/internal/file')->{code},         404,        "$on: internal";
    is $t->request(alibaba_b(after => '/after', path => "/$_->[0]/file"), port => $port)->{code}, $_->[1], "$on: $_->[0], after the rule's path"
        for [denied => 403], [internal => 404];
    my $link = cdn77_path(path => '/https/x') . '?a=1';
    is $t->request($link, port => $port)->{location}, "https://127.0.0.1$link", "$on: a redirect keeps the token";

    my $watched = $get->('/watch/file', secret => 'wrong');
    is "$watched->{'x-status'} $watched->{body}", 'bad_signature /watch/file', "$on: monitor serves the file behind a bad token";
    $t->verdict_is([cdn77_path(path => '/other/file'), port => $port], 'missing', "$on: another policy is not satisfied by the token");
    is $get->('/off/x')->{body}, '/off/x', "$on: the origin gets the path that chose the location";
    is $get->('/public/file')->{'x-rule'}, 'default', "$on: a rule with no path token claims none";
    is $get->('/public/file')->{code}, $port ? 418 : 403, 'so the segment is path, and grants nothing';
}

is $t->request(cdn77_path(path => '/v/file'), port => 'blind')->{code}, 404, 'a location that the URL does not match sees no leading token';
is $t->body(alibaba_b(after => '/after', path => '/file'), port => 'blind'), '/after/file', "it does see one after the rule's path";

# nginx reads the target with the default server's merge_slashes, not that of the server that answers.
for my $port (qw(merged unmerged)) {
    is $t->body(cdn77_path(path => $_), port => $port), $t->body($_, port => $port), "$port: $_ is what nginx makes of the clean URL"
        for qw(/v//denied/x /v//internal/x /v/%2Fdenied/x //v/denied/x /v//a///b /v/a);
}
is $t->body(cdn77_path(path => '/v//denied/x'), port => $_->[0]), $_->[1], "which is $_->[1]" for [merged => 'status 403'], [unmerged => '/v//denied/x'];

my $bare = $t->request(cdn77_path(path => '/old/file'), port => 'bare');
is "$bare->{body} $bare->{'x-runs'}", '/moved/file x', "with no location, the server's rewrites see the real path, and run once";

$t->stop;
done_testing;
