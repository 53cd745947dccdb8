#!/usr/bin/env perl

# Which path is judged: what the client sent for signatures, what nginx serves for rules.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->serve(qw(/private/file /public/file /private/index.html /public/index.html /indexed/index.mp4 /a:b/file));
$t->write('policy.yaml' => <<'END');
default: { algorithm: allow }
exceptions:
  - { path: /private/, algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, entries: html } }
  - { path: /signed/, algorithm: cloudflare, secret: right-secret }
  - { path: /token/, algorithm: cdn77, type: PATH, secret: right-secret }
  - { extensions: mp4, algorithm: deny }
END
my $locations = <<'END';
    signed_urls_config policy.yaml;
    rewrite ^/en(/.*) $1;
    rewrite ^/signed/server(/.*) /private$1;
    location / { }
    location /de/ { rewrite ^/de(/.*) $1 last; }
    location /fr/ { rewrite ^/fr(/.*) $1 break; }
    location /it/ { rewrite ^/it/(.*) $1 break; root %%DIR%%/html/; }
    location /try/ { try_files /absent /private/file; }
    location /named/ { try_files /absent @named; }
    location @named { rewrite ^/named(/.*) $1 break; }
    location /fails/ { error_page 404 = /private/file; }
    location /accel/ { proxy_pass http://127.0.0.1:%%PORT_app%%; }
    location /indexed/ { index index.mp4; }
    location /signed/ { rewrite ^/signed(/.*) /private$1 last; }
    location /arg/ { rewrite ^ /public/$arg_f last; }
    location /watch/ { signed_urls monitor; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
END
$t->start(<<"END");
server { listen 127.0.0.1:%%PORT%%; $locations }
server { listen 127.0.0.1:%%PORT_unmerged%%; merge_slashes off; $locations }
server { listen 127.0.0.1:%%PORT_watch%%; signed_urls_config policy.yaml; signed_urls monitor; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }
server { listen 127.0.0.1:%%PORT_app%%; add_header X-Accel-Redirect /private/file; return 200; }
END

my $cookie = cookie_of($t->request(cloudflare(path => '/private/index.html')));
for my $port ('', 'unmerged') {
    my $is = sub { $t->verdict_is([$_[0], port => $port, @_[3 .. $#_]], $_[1], "$_[2]: " . escape($_[0]) =~ s/%2F/\//gr) };

    is $is->(cloudflare(path => $_), 'valid', 'signed as sent, then rewritten')->{body}, '/private/file', 'is served'
        for '/signed/server/file', '/signed/file';
    $is->(cloudflare(path => '/private/file', sent_path => $_), 'bad_signature', 'signed as rewritten') for '/signed/server/file', '/signed/file';

    for my $spelling (qw(//private/file /private//file /%70rivate/file /private%2Ffile /%2Fprivate/file ///private/%2f/file)) {
        $is->($spelling, 'missing', 'the rule of the path served');
        $is->(cloudflare(path => $spelling), 'valid', 'with a link');
    }
    $is->($_, 'denied', 'the extension of the path served') for qw(/a.%6Dp4 /a%2emp4 /a.MP4 /a.mp4?.txt);

    for my $path (qw(/public/../private/file /public/%2e%2e/private/file /public/.%2E/private/file /public%2F..%2Fprivate/file
        /./public/file /public/. /public/x/.. /public/%2e/file), '/public/file#x', '/public/file?a#x')
    {
        $is->($path, 'malformed', 'a dot segment or a #');
    }
    $is->(cloudflare(path => '/private/../private/file'), 'malformed', 'even when signed');
    $t->serve($_), $is->($_, 'open', 'dots in a name') for qw(/public/..a /public/.../b /public/a.. /public/.hidden);

    for my $path (qw(/en/private/file /de/private/file /fr/private/file /it/private/file /en//private/file /try/x /named/private/file /fails/x /accel/x)) {
        $is->($path, 'missing', 'open is no way into /private');
        $is->(cloudflare(path => '/private/file', sent_path => $path), 'missing', "nor with /private's token");
        $is->($path, 'missing', 'nor with its cookie', cookie => $cookie);
    }
    $is->('/arg/?f=../private/file', 'malformed', 'a rewrite that climbs');
    $is->('/indexed/', 'denied', 'an index under another rule');
    $is->($_, 'open', 'open to open') for qw(/en/public/file /de/public/file /public/);
}

for my $target (cdn77_path(path => '/token/a/../b'), cdn77_path(path => '/token/x') =~ s{/token/x}{/../token/x}r, cloudflare(path => '/signed/./x')) {
    my $response = $t->request($target, port => 'watch');
    is "$response->{'x-status'} $response->{body}", "malformed $target", 'monitor never changes a URL with a dot segment';
}

$t->stop;
done_testing;
