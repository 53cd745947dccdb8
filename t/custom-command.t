#!/usr/bin/env perl

# What nginx -t and the command say of a template, and how the command does without nginx's variables.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Page;

my $t = SignedUrls::Nginx->new->serve('/files/a.mp4');

# Each case is a level, a message and the options that differ from these.
my %usual  = (algorithm => 'custom', hash => 'hmac-sha256', secret => 'hunter2a', template => '$uri|$arg_e', signature => '$arg_s', expires => '$arg_e');
my @issued = (expires => undef, issued => '$arg_t', ttl => '$arg_e', template => '$uri|$arg_t|$arg_e');
my @link   = (algorithm => 'secure-link', hash => undef, template => '$uri|$arg_e|$secret');
my $session = \'{ secret: hunter2b }';
for (
    [emerg => 'hash: is required',                      hash      => undef],
    [emerg => 'hash: must be one of',                   hash      => 'sha3'],
    [emerg => 'signature: is required',                 signature => undef],
    [emerg => 'template: is required',                  template  => undef],
    [emerg => 'template: must hold $secret',            hash      => 'md5', template => '$arg_e$urihunter2'],
    [emerg => 'template: may have at most 24',          template  => '$uri|' x 12 . '$arg_e'],
    [emerg => 'template: a ${ has no }',                template  => '$uri${hunter2'],
    [emerg => "template: a \$ must have a variable's",  template  => '$uri$ hunter2'],
    [emerg => "template: \$arg_ needs a parameter's",   template  => '$uri$arg_'],
    [emerg => 'overwrites a numbered capture',          template  => '$1|$arg_e'],
    [emerg => 'template: nginx knows no variable $nil', template  => '$uri|$arg_e|$nil'],
    [emerg => 'signature: nginx knows no variable $nil', signature => '$nil'],
    [emerg => "template: this module's own variables",  template  => '$signed_urls_uri|$arg_e'],
    [emerg => "signature: this module's own variables", signature => '$Signed_Urls_Key'],
    [emerg => 'template: holds the signature',          template  => '$uri|$arg_e|$arg_S'],
    [emerg => 'template: holds $salt, so give salt',    template  => '$salt$uri|$arg_e'],
    [emerg => 'salt: must be',                          template  => '$salt$uri|$arg_e', secretEncoding => 'hex', secret => 'aa', salt => 'hunter2'],
    [emerg => 'secret: the secret must be',             secretEncoding => 'hex'],
    [emerg => "template: does not sign the link's time", template => '$uri'],
    [emerg => "template: does not sign the link's time", template => '$request_uri$http_a', expires => '$cookie_e'],
    [emerg => "template: does not sign the link's time", @issued, template => '$uri|$arg_t'],
    [emerg => 'has no $secure_link_expires; sign the',  @issued, template => '$uri|$secure_link_expires'],
    [emerg => 'signature: must be a variable',          signature => 'sig'],
    [emerg => 'signature: must be a variable',          signature => '$arg_a$arg_b'],
    [emerg => 'signature: may hold only letters',       signature => '${arg_s*}'],
    [emerg => 'signature: has a third part',            signature => '$arg_s,$arg_t,$arg_e', expires => undef],
    [emerg => 'signature: has the expiry after its comma', signature => '$arg_s,$arg_e'],
    [emerg => 'need a variable of their own',           signature => '$arg_E'],
    [emerg => 'expires: $secret, $salt and $secure_link_expires are for', expires => '$secure_link_expires'],
    [emerg => 'expires: must be one variable',          expires   => '$arg_e,$arg_f'],
    [emerg => 'expires: give either this, or issued',   issued    => '$arg_t'],
    [emerg => 'issued: needs a ttl',                    @issued, ttl    => undef],
    [emerg => 'ttl: counts from the time of issue',     @issued, issued => undef],
    [emerg => 'ttl: must be a variable, or from 1',     @issued, ttl    => 0],
    [emerg => 'timeFormat: must be one of',             timeFormat => 'http'],
    [emerg => 'signField: give either this or signature', @link, signField => 's'],
    [emerg => 'timeField: give either this or expires', @link, timeField => 'e'],
    [emerg => 'timeField: signature has the expiry',    @link, timeField => 'e', signature => '$arg_s,$arg_e', expires => undef],
    (map { [emerg => "which a session's grant cannot carry", template => "\$uri|\$arg_e|$_", session => $session] } '$http_user_agent', '$cookie_a'),
    (map { [warn  => "a session's grant will not be bound to", template => "\$uri|\$arg_e|$_", session => $session] } '$file', '$request_method'),
    [warn => "does not hold the link's time by name",   template => '$file'],
    [warn => "does not hold the link's time by name",   template => '$uri', expires => '$file'],
    [warn => 'never expire; if an $arg_ in it is the time, give that variable as expires', expires => undef],
    [warn => 'so one link opens every path',            template => '$arg_e|$http_user_agent'],
    [warn => 'salt: has no effect',                     salt     => 'hunter2'],
    [warn => 'a client can move digits',                @issued, template => '$arg_t|$uri$arg_e'],
    [warn => 'a client can move digits',                template => '$uri|$arg_e$arg_user', requireExpiry => 'false'],
    [warn => "\$path is the policy's own variable here", template => '$path|$arg_e'],
    [none => 'a time in the signed query',              template => '$request_uri'],
    [none => 'an optional time before the path',        template => '$arg_e$uri', requireExpiry => 'false'],
    [none => 'no time, on purpose',                     template => '$uri', expires => undef, requireExpiry => 'false'],
    [none => 'an address and a session',                template => '$uri|$arg_e|$remote_addr', session => $session],
) {
    my ($level, $message, %options) = (@$_[0, 1], %usual, @$_[2 .. $#$_]);
    my @lines = map { "  $_: " . (ref $options{$_} ? ${ $options{$_} } : "'$options{$_}'") } grep { defined $options{$_} } sort keys %options;
    $t->write('policy.yaml' => join "\n", 'default:', @lines);
    my ($loads, $said) = $t->check('server { listen 127.0.0.1:%%PORT%%; location ~ (?<path>(?<file>.+)) { signed_urls_config policy.yaml; } }');
    my @found = $said =~ /\[(emerg|warn)\].*policy\.yaml:\d+: (.*)/g;
    like join(' ', $loads ? 'loads' : 'fails', @found),
        { emerg => qr/^fails .*emerg .*\Q$message/, warn => qr/^loads warn .*\Q$message/, none => qr/^loads$/ }->{$level}, "$level: $message";
    unlike $said . run($COMMAND, 'check', $t->dir . '/policy.yaml')->{err}, qr/hunter2/, 'and no secret is shown';
}

my %forms = (path => 'Token in the path', cookies => 'Token in cookies', client => 'Bound to the client', rewritten => 'A rewritten path');
$t->write(secret => 'my-secret', map { ("$_.yaml" => example('migrating.md', $forms{$_}, 'yaml')) } keys %forms);
$t->write('short.yaml' => 'default: { algorithm: custom, hash: hmac-sha1, secret: a, template: $uri|$s_at|$life|$scheme, signature: $s, issued: $s_at, ttl: $life }');
$t->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    location ~ ^/s/(?<hash>[\w-]+)/(?<end>\d+)(?<file>/.+)$ { signed_urls_config path.yaml; alias %%DIR%%/html/files$file; }
    location /cookies/ { signed_urls_config cookies.yaml; empty_gif; }
    location /client/ { signed_urls_config client.yaml; empty_gif; }
    location /old/ { rewrite ^/old(.*) /files$1 last; }
    location /files/ { set $hash $arg_md5; set $end $arg_expires; signed_urls_config rewritten.yaml; }
    location /short/ { set $s $arg_s; set $s_at $arg_at; set $life 600; signed_urls_config short.yaml; empty_gif; }
}
END

sub command {
    my ($verb, $policy, @arguments) = @_;
    my $result = run($COMMAND, $verb, '--config', $t->dir . "/$policy.yaml", @arguments);
    return ($result->{exit} ? "$result->{exit}: " : '') . "$result->{out}$result->{err}" =~ s/\n\z//r;
}

my $link = command(sign => 'path', '--var', 'file=/a.mp4', '/s/$hash/$end/a.mp4');
is $t->body($link), '/files/a.mp4', 'sign fills a token in the path';
like command(sign => 'path', '/s/$hash/$end/a.mp4'),           qr/^2: .*it signs \$file; give --var file=VALUE/, 'sign names the variable that it lacks';
like command(sign => 'path', '--var', 'file=/a', '/s/a.mp4'),  qr/^2: .*write \$end at that place/,              'and the place';
like command(sign => 'path', '--var', 'file', '/s/a.mp4'),     qr/^2: .*write it as NAME=VALUE/s,                'a --var with no value';
my ($hash, $end) = (split m{/}, $link)[2, 3];
my @token = ('--var', "\$Hash=$hash", '--var', "end=$end");
like command(verify => 'path', @token, '--var', 'file=/a.mp4', $link), qr/^status +valid/,                   'verify with --var';
like command(verify => 'path', @token, '--var', 'file=/b.mp4', $link), qr/^1: status +bad_signature/,        'and with another value';
like command(verify => 'path', @token, $link),                         qr/^1: .*rule: --var file=VALUE$/s,   'verify names the variable that it lacks';
like command(verify => 'path', $link), qr/--var hash=VALUE --var end=VALUE --var file=VALUE/, 'or all of them';

($link, my $cookie) = split /\t/, command(sign => 'cookies', '/cookies/a');
$t->verdict_is([$link, cookie => $cookie], 'valid', 'sign prints the cookies');
like command(verify => 'cookies', '--cookie', $cookie, $link), qr/^status +valid/,      'verify reads them';
like command(verify => 'cookies', $link),                      qr/^1: status +missing/, 'and misses them';

my @client = qw(--client-ip 127.0.0.1 --method HEAD);
$link = command(sign => 'client', @client, '--header', 'User-Agent: a b', '/client/a');
$t->verdict_is([$link, method => 'HEAD', headers => ['User-Agent: a b']], 'valid', 'sign takes the method, the address and a header');
like command(verify => 'client', @client, '--header', 'user-agent: a b', $link), qr/^status +valid/, 'so does verify';
like command(sign => 'client', @client, '/client/a'), qr/^2: .*\$http_user_agent; give --header/, 'sign asks for a header';
$t->verdict_is([command(sign => 'client', @client, '--var', 'http_user_agent=', '/client/a'), method => 'HEAD'], 'valid', 'unless it is to be empty');

my $query = '?md5=$hash&expires=$end';
is $t->body(command(sign => 'rewritten', "/files/a.mp4$query")), '/files/a.mp4', 'sign fills the query, and works out $document_uri';
is $t->body(command(sign => 'rewritten', '--var', 'document_uri=/files/a.mp4', "/old/a.mp4$query")), '/files/a.mp4', 'or is told it';

$link = command(sign => 'short', '--expires', $end, '--var', 'life=600', 'http://cdn.test/short/a?s=$s&at=$s_at');
is $t->request($link =~ s{http://cdn.test}{}r)->{'x-expires'}, $end, 'a ttl that nginx.conf sets, $scheme, and one name that starts another';

$t->stop;
done_testing;
