#!/usr/bin/env perl

# The verdict among nginx's other access modules.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END', 'bound.yaml' => <<'END', users => "ann:{PLAIN}pw\n");
default: { algorithm: cloudflare, secret: right-secret, denyCode: 410, session: { secret: session-secret } }
exceptions: [{ extensions: txt, algorithm: allow }]
END
default: { algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
END
$t->serve(map { ("/$_/file", "/$_/open.txt", "/$_/main.m3u8") } qw(all/deny all/basic all/ask any/deny any/net any/basic any/ask any/alone any/watch limit mirror late gate args));
$t->start(<<'END');
limit_req_zone $signed_urls_uri zone=files:1m rate=1r/m;
geo $office { default no; 192.0.2.0/24 yes; }
map $office $public { yes https://office.example; no https://elsewhere.example; }
log_format args '$args';
log_format seen '$uri $signed_urls_status $signed_urls_uri';
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    auth_basic_user_file users;
    location /all/deny { deny all; }
    location /all/basic { auth_basic test; }
    location /all/ask { auth_request /decide; }
    location /any/ {
        satisfy any;
        set_real_ip_from 127.0.0.1;
        location /any/deny { deny all; }
        location /any/net { allow 192.0.2.0/24; deny all; }
        location /any/basic { auth_basic test; }
        location /any/ask { auth_request /decide; }
        location /any/watch { signed_urls monitor; auth_basic test; }
    }
    location = /decide { internal; proxy_pass http://127.0.0.1:%%PORT_app%%; proxy_set_header X-Seen $signed_urls_uri; }
    location /gate { signed_urls off; auth_request /check; }
    location = /check { internal; signed_urls_config bound.yaml; empty_gif; }
    location /login { auth_basic test; error_page 401 = @login; }
    location @login { return 302 /login?rd=$signed_urls_request_uri; }
    location /args { access_log %%DIR%%/args.log args; }
    location /return { return 200 early; }
    location /limit { limit_req zone=files; }
    location /mirror { mirror /copy; }
    location = /copy { internal; log_subrequest on; access_log %%DIR%%/copies.log seen; return 204; }
    location /late {
        signed_urls_config bound.yaml;
        set_real_ip_from 127.0.0.1;
        signed_urls_base_url $public;
        set $early $signed_urls_status;
        add_header X-Both "$early $signed_urls_status" always;
    }
}
server { listen 127.0.0.1:%%PORT_app%%; if ($http_x_pass) { return 204; } return 403; }
END

my %extra = ('' => [], password => [headers => ['Authorization: Basic ' . base64('ann:pw')]], office => [from => '192.0.2.1'], pass => [headers => ['X-Pass: 1']]);

# The codes for a valid link, an open file and no token.
for (
    ['all/deny',  '',         '403 403 410'],
    ['all/basic', '',         '401 401 410'],
    ['all/basic', 'password', '200 200 410'],
    ['all/ask',   '',         '403 403 410'],
    ['all/ask',   'pass',     '200 200 410'],
    ['any/alone', '',         '200 200 410'],
    ['any/deny',  '',         '200 403 410'],
    ['any/net',   '',         '200 403 410'],
    ['any/net',   'office',   '200 200 200'],
    ['any/basic', '',         '200 401 401'],
    ['any/basic', 'password', '200 200 200'],
    ['any/ask',   '',         '200 403 410'],
    ['any/ask',   'pass',     '200 200 200'],
    ['any/watch', '',         '200 401 401'],
    ['return',    '',         '200 200 200'],
) {
    my ($place, $with, $codes) = @$_;
    my @responses = map { $t->request($_, @{ $extra{$with} }) } cloudflare(path => "/$place/main.m3u8"), "/$place/open.txt", "/$place/file";
    is join(' ', map { $_->{code} } @responses), $codes, "/$place $with";
    is !!$responses[0]{'set-cookie'}, !!($codes =~ /^200/ && $place ne 'return'), 'a session starts only when the request is let in';
}

is join(' ', map { $t->request(cloudflare(path => '/limit/file', expires => time + $_))->{code} } 100, 200), '200 503',
    'limit_req sees two links to one file as one';

$t->verdict_is(cloudflare(path => '/mirror/file'), 'valid', 'mirror');
is $t->request('/mirror/file?refused')->{code}, 410, 'mirror with no token';

my $bound = edgecdnx(base => 'https://office.example', path => '/late/file', ip => '192.0.2.1');
is join(' ', @{ $t->request($bound, from => '192.0.2.1') }{qw(code x-both)}), '200 bad_signature valid',
    "the location's realip counts, though a verdict was read before it";

my $link = cloudflare(path => '/login/file') . '&a=%2f';
is $t->request($link)->{location}, $t->base . "/login?rd=$link", '$signed_urls_request_uri keeps the token, for the way back';
$t->request(cloudflare(path => '/args/file') . $_) for '', '&a=1';

unlike $t->log, qr/not checked/, "no warning for subrequests under the server's policy";
is $t->request('/gate/file')->{code}, 200, 'auth_request to a location with a policy lets everyone in' for 1, 2;

$t->stop;
is scalar(() = $t->log =~ m{\[warn\].* subrequests are not checked.*subrequest: "/check"}g), 1, 'which the log says, once';
is slurp($t->dir . '/args.log'), "-\na=1\n", '$args is logged as for the clean URL';
is slurp($t->dir . '/copies.log'), "/copy valid /mirror/file\n", "a subrequest is not judged, and shows its main request's verdict";
is scalar(() = $t->log =~ m{refused: .*GET /any/net}g), 1, 'of two refusals, the one that another module overruled is not logged';
done_testing;
