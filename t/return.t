#!/usr/bin/env perl

# "return" answers before the check. The module warns of that, and try_files is the safe way.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my ($safe_redirect) = slurp("$ROOT/docs/security.md") =~ /```nginx\n([^`]*try_files \/none[^`]*)```/ or die "security.md shows no safe redirect\n";

my $t = SignedUrls::Nginx->new(plain => 1)->serve('/file')->write(
    'policy.yaml' => "default: { algorithm: cloudflare, secret: right-secret }\nexceptions: [{ path: /health, algorithm: allow }]",
    'other.yaml'  => 'default: { algorithm: cloudflare, secret: another-secret }',
)->start(<<"END");
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location /auth { return 204; }
    location /health { return 200 ok; }
    location /moved { return 301 /file; }
    location /off { signed_urls off; return 204; }
    location /monitor { signed_urls monitor; return 204; }
    location /checked { try_files /none \@accepted; }
    location /refused { error_page 403 = \@accepted; }
    location \@accepted { return 204; }
    location /second { try_files /none \@second; }
    location \@second { signed_urls_config other.yaml; return 204; }
    $safe_redirect
}
server { listen 127.0.0.1:%%PORT%%; server_name whole; signed_urls_config policy.yaml; return 200 text; }
END

sub warnings_for {
    my (@request) = @_;
    my $before = length $t->log;
    my $code   = $t->request(@request)->{code};
    return "$code, " . (() = substr($t->log, $before) =~ /\[warn\].*no check, because "return"/g) . ' warnings';
}

is warnings_for(cloudflare(path => '/file')),    '200, 0 warnings', 'a file';
is warnings_for('/health'),                      '200, 0 warnings', 'a path that needs no link';
is warnings_for('/moved'),                       '301, 0 warnings', 'a redirect';
is warnings_for('/off'),                         '204, 0 warnings', 'signed_urls off';
is warnings_for('/monitor'),                     '204, 0 warnings', 'signed_urls monitor';
is warnings_for('/auth', method => 'OPTIONS'),   '204, 0 warnings', 'a CORS preflight';
is warnings_for('/refused'),                     '204, 0 warnings', 'an error page for a refusal';
is warnings_for(cloudflare(path => '/checked')), '204, 0 warnings', 'return behind try_files, with a link';
is warnings_for('/checked'),                     '403, 0 warnings', 'return behind try_files, with no link';

is $t->request('/go/a')->{code},                     403, "the manual's redirect refuses a request with no link";
is $t->request(cloudflare(path => '/go/a'))->{code}, 302, 'and follows a good link';

is warnings_for('/auth'), '204, 1 warnings', 'return in a protected location';
is warnings_for('/auth'), '204, 0 warnings', 'a worker warns only once';
$t->reload;
is warnings_for('/', host => 'whole'), '200, 1 warnings', 'return in a protected server';
$t->reload;
is warnings_for(cloudflare(path => '/second')), '204, 1 warnings', 'return under a second policy, which has not checked the request';

$t->stop;
done_testing;
