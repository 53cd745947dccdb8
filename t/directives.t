#!/usr/bin/env perl

# The directives, their inheritance, the variables and the log.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->serve(map {"/$_/file"} qw(none on off off/again watch watch/own watch/strict quiet other if));
$t->write('keys/other' => "other-secret\r\n", 'sub/other.yaml' => <<'END', 'policy.yaml' => <<'END');
default: { algorithm: cloudflare, keys: [{ name: blue, secretFile: ../keys/other }], denyCode: 200 }
END
default: { algorithm: cloudflare, secret: right-secret }
END

sub refuses {
    my ($http, $message, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my ($passed, $said) = $t->check($http);
    like $passed ? 'it passed' : $said, $message, $name;
    return;
}

refuses 'signed_urls_config sub/other.yaml;', qr{\[emerg\].* \S+/sub/other\.yaml:1: default\.denyCode: must be a whole number from 400 to 499 in \S+nginx\.conf:\d+}, 'a faulty policy';
refuses 'signed_urls_config absent.yaml;', qr{absent\.yaml: cannot be read: no such file}, 'a policy that is not there';
refuses 'signed_urls_config policy.yaml; signed_urls_config policy.yaml;', qr/"signed_urls_config" directive is duplicate/, 'twice in a block';
refuses 'signed_urls maybe;', qr/"signed_urls" directive must be one of on, monitor, off/, 'an unknown mode';
refuses 'signed_urls_log_level loud;', qr/must be one of debug, info/, 'an unknown level';
refuses "signed_urls_base_url $_;", qr{must be scheme://host}, "the base URL $_" for 'example.com', 'https://example.com/a';
refuses "server { listen 127.0.0.1:%%PORT%%; location / { signed_urls $_; } }",
    qr/switched on in a location with no "signed_urls_config" in \S+nginx\.conf:\d+/, "$_ with no policy" for qw(on monitor);
ok +($t->check(undef))[0], 'the module loads with no http block';

$t->write('sub/other.yaml' => 'default: { algorithm: cloudflare, keys: [{ name: blue, secretFile: ../keys/other }], denyCode: 444 }');
my (undef, $said) = $t->check('signed_urls_config sub/other.yaml; server { listen 127.0.0.1:%%PORT%%; signed_urls_config sub/../sub/other.yaml; }');
is scalar(() = $said =~ /\[warn\].*denyCode: nginx answers 444/g), 1, 'a file named twice is loaded once';

$t->write('sub/other.yaml' => 'default: { algorithm: cloudflare, keys: [{ name: blue, secretFile: ../keys/other }] }');
$t->write('host.yaml' => 'default: { algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }');
unlink $t->dir . '/error.log';
$t->start(<<'END');
map $signed_urls_status $mapped { valid yes; default no; }
log_format verdict '$status $signed_urls_status $signed_urls_uri';
server {
    listen 127.0.0.1:%%PORT%%;
    access_log %%DIR%%/access.log verdict;
    location /none { }
    location /on { signed_urls_config policy.yaml; }
    location /other { signed_urls_config sub/other.yaml; }
    location /off { signed_urls_config policy.yaml; signed_urls off; location /off/again { signed_urls_config policy.yaml; } }
    location /quiet { signed_urls_config policy.yaml; signed_urls_log_level info; }
    location /watch {
        signed_urls_config policy.yaml;
        signed_urls monitor;
        location /watch/own { signed_urls_config sub/other.yaml; }
        location /watch/strict { signed_urls on; }
        location /watch/proxy { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    }
    location /if {
        signed_urls_config policy.yaml;
        if ($signed_urls_status = expired) { return 410 $mapped; }
        if ($arg_x) { set $y 1; }
        limit_except GET { allow all; }
    }
    location /loop { signed_urls_config host.yaml; signed_urls_base_url http://$signed_urls_rule; return 200 $signed_urls_status; }
}
END

sub shown {
    my $response = $t->request(@_);
    return join ' ', map { $_ // '-' } @$response{qw(code x-status x-algorithm x-rule x-key x-expires x-uri)};
}

my ($soon, $past) = (time + 600, time - 600);
my %other = (path => '/other/file', secret => 'other-secret');
is shown('/none/file'), '200 - - - - - -', 'no policy: the variables are empty';
is shown('/off/file'),  '200 - - - - - -', 'off';
is shown('/off/again/file'), '403 missing cloudflare default - - /off/again/file', 'a policy resets an inherited off';
is shown(cloudflare(%other, expires => $soon) . '&a=b'), "200 valid cloudflare default blue $soon /other/file?a=b", 'every variable';
is shown(cloudflare(%other, expires => $past)), "403 expired cloudflare default blue $past /other/file", 'when expired';
is shown(cloudflare(path => '/other/file')), '403 bad_signature cloudflare default - - /other/file',
    "another location's key; an unsigned time is not shown";

like shown('/watch/file'),        qr/^200 missing/, 'monitor refuses nothing';
like shown('/watch/own/file'),    qr/^200 missing/, 'a policy keeps an inherited monitor';
like shown('/watch/strict/file'), qr/^403 missing/, 'on ends it';
is $t->body(cloudflare(path => '/watch/proxy')), '/watch/proxy', 'monitor removes a valid token';

my $early = $t->request(cloudflare(path => '/if/file', expires => $past));
is "$early->{code} $early->{body}", '410 no', 'variables work in if and map';
$t->verdict_is('/if/file?x=1', 'missing', 'an if block keeps the policy');
$t->verdict_is(['/if/file', method => 'POST'], 'missing', 'so does limit_except');
is $t->body(edgecdnx(base => 'http://default', path => '/loop')), 'malformed', 'a base URL cannot depend on the verdict';

my $refusal = $t->request(cloudflare(path => '/on/file', expires => $past));
unlike $refusal->{body}, qr/expired/, 'the client is told no reason';
$t->request('/quiet/file');

$t->write('policy.yaml' => "default: { algorithm: alow }\n");
ok !$t->reload, 'a faulty policy fails the reload';
$t->verdict_is(cloudflare(path => '/on/file'), 'valid', 'and the running one goes on');
$t->verdict_is('/on/file?after', 'missing', 'refusing too');
$t->stop;

my @lines = grep {m{GET /on/file\?mac}} split /\n/, $t->log;
is scalar @lines, 1, 'one line a refusal';
like $lines[0], qr/\[error\].* signed_urls: refused: expired \(the token's time is over\), algorithm: cloudflare, rule: "default"/, 'which says why';
like $t->log, qr{\[info\].* refused: missing.*/quiet/file}, 'at the level asked for';
like $t->log, qr{\[error\].* would refuse: missing.*/watch/file}, 'monitor says what it would do';
unlike $t->log, qr/right-secret|other-secret/, 'no secret is logged';
like slurp($t->dir . '/access.log'), qr{^403 expired /on/file$}m, 'the access log has the verdict';

my $idle = SignedUrls::Nginx->new->serve('/file')->start('server { listen 127.0.0.1:%%PORT%%; }');
is $idle->body('/file?mac=x'), '/file', 'the module with no policy at all';
$idle->stop;
done_testing;
